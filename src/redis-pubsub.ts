import type { Cluster, Redis, RedisOptions } from 'ioredis';
import type { Role } from './core/events';
import { Engine, ENGINE_OPTION_KEYS, INTERNALS, type PubSubOptions } from './engine';
import type { NodeRedisClient, RedisClient } from './redis/client';
import type { NodeRedisOptions } from './redis/node-redis-options';
import { RedisTransport } from './redis/transport';
import { aBoolean, aFunction, anObject, check, checkOptions } from './util/check';
import { warn, warnOfMisspeltKeys } from './util/misspelt-keys';

/** Options of `RedisPubSub`. */
export interface PubSubRedisOptions extends PubSubOptions {
  /** A URL or the options of ioredis, from which two clients are made. Default: 127.0.0.1:6379. */
  connection?: (RedisOptions & NodeRedisOptions) | string | undefined;
  /** A client of ioredis or node-redis, in place of `connection`. Without a `subscriber`, it serves both roles. */
  publisher?: RedisClient | NodeRedisClient | undefined;
  /** A client of ioredis or node-redis, in place of `connection`. Without a `publisher`, it serves both roles. */
  subscriber?: RedisClient | NodeRedisClient | undefined;
  /** `close()` leaves your clients open, for when the rest of the application uses them too. */
  keepClients?: boolean | undefined;
  /**
   * Uses the sharded channels of Redis 7, so that each topic costs only its own shard of a Cluster. Every server
   * of a fleet must agree on it, and patterns are refused.
   */
  sharded?: boolean | undefined;
  /** Called without an argument at each connect, and with each error. Not if you supply both clients. */
  connectionListener?: ((error: Error) => void) | undefined;
}

const RULES = { keepClients: aBoolean, sharded: aBoolean, connectionListener: aFunction };
const OPTION_KEYS = [...ENGINE_OPTION_KEYS, ...Object.keys(RULES), 'connection', 'publisher', 'subscriber'];
/** Options of a Redis client, which are easily put one level too high. */
const CONNECTION_KEYS = ['url', 'host', 'port', 'sentinels'];

/** Carries events between servers over Redis. `Events`, if given, maps topics to their payloads. */
// oxlint-disable-next-line typescript/no-explicit-any -- untyped, as graphql-redis-subscriptions is
export class RedisPubSub<Events = any> extends Engine<Events> {
  constructor(options: PubSubRedisOptions = {}) {
    check('The options', options, anObject);
    checkOptions(options, RULES);
    warnOfMistakes(options);
    super(options, (hub) => new RedisTransport(hub, options));
  }

  /** The client that publishes. A supplied client is returned as it is, though the type is always that of ioredis. */
  getPublisher(): Redis | Cluster {
    return clientOf(this, 'publisher');
  }

  /** The client that subscribes. A supplied client is returned as it is, though the type is always that of ioredis. */
  getSubscriber(): Redis | Cluster {
    return clientOf(this, 'subscriber');
  }
}

function warnOfMistakes(options: PubSubRedisOptions): void {
  warnOfMisspeltKeys(options, OPTION_KEYS, new Set());
  if (options.connection != null || options.publisher || options.subscriber) return;
  const misplaced = CONNECTION_KEYS.find((key) => key in options);
  if (misplaced)
    warn(`the option "${misplaced}" has no effect here. Did you mean to put it in "connection"?`);
}

function clientOf(pubsub: RedisPubSub, role: Role): Redis | Cluster {
  return (pubsub[INTERNALS].hub.transport as RedisTransport).clients[role].adapter.client as unknown as
    Redis | Cluster;
}
