import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { aBoolean, aFunction, anObject, check, checkOptions } from './core/check';
import type { Role } from './core/events';
import { Engine, PARTS, type PubSubOptions } from './engine';
import type { RedisClient } from './redis/client';
import { RedisTransport } from './redis/transport';

/** Options of `RedisPubSub`. */
export interface PubSubRedisOptions extends PubSubOptions {
  /** A URL or the options of ioredis, from which two clients are made. Default: 127.0.0.1:6379. */
  connection?: RedisOptions | string;
  /** A client of your own, in place of `connection`. If there is no `subscriber`, it is duplicated. */
  publisher?: RedisClient;
  /** A client of your own, in place of `connection`. If there is no `publisher`, it is duplicated. */
  subscriber?: RedisClient;
  /** `close()` leaves your clients open, for when the rest of the application uses them too. */
  keepClients?: boolean;
  /**
   * Uses the sharded channels of Redis 7, so that each topic costs only its own shard of a Cluster. Every server
   * of a fleet must agree on it, and patterns are refused.
   */
  sharded?: boolean;
  /** Called without an argument at each connect, and with each error. Not if you supply both clients. */
  connectionListener?: (error: Error) => void;
}

const RULES = { keepClients: aBoolean, sharded: aBoolean, connectionListener: aFunction };

/** Carries events between servers over Redis. `Events`, if given, maps topics to their payloads. */
// oxlint-disable-next-line typescript/no-explicit-any -- untyped, as graphql-redis-subscriptions is
export class RedisPubSub<Events = any> extends Engine<Events> {
  constructor(options: PubSubRedisOptions = {}) {
    check('The options', options, anObject);
    checkOptions(options, RULES);
    super(options, (hub) => new RedisTransport(hub, options));
  }

  /** The client that publishes. */
  getPublisher(): Redis | Cluster {
    return clientOf(this, 'publisher');
  }

  /** The client that subscribes. */
  getSubscriber(): Redis | Cluster {
    return clientOf(this, 'subscriber');
  }
}

function clientOf(pubsub: RedisPubSub, role: Role): Redis | Cluster {
  return (pubsub[PARTS].hub.transport as RedisTransport).clients[role].client as unknown as Redis | Cluster;
}
