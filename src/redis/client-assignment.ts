import type { RedisOptions } from 'ioredis';
import type { Role } from '../core/events';
import { isObject, misuse } from '../util/check';
import { processWide } from '../util/process-wide';
import { adaptClient } from './adapter';
import type { IoredisClient } from './ioredis/client';
import type { ClientAdapter } from './client-adapter';
import { IoredisAdapter } from './ioredis/adapter';
import { createClient } from './ioredis/create-client';
import { copyOf } from './ioredis/credentials';
import { toIoredisOptions } from './node-redis-options';
import { backoff } from './retry';
import { parseUrl } from './url';

/** The options that say where Redis is. */
export interface ClientOptions {
  connection?: unknown;
  publisher?: unknown;
  subscriber?: unknown;
  keepClients?: boolean;
}

/** The client that an engine uses for one role, either publishing or subscribing. */
export interface AssignedClient {
  readonly adapter: ClientAdapter;
  /** Whether the application supplied the client. Otherwise the engine created it. */
  readonly supplied: boolean;
  /** Whether the client stays open when the engine closes. */
  readonly keep: boolean;
}

// The supplied clients that an engine already subscribes through. Redis keeps one subscription per connection and
// channel, so if two engines shared a client, one that unsubscribed would stop the other's messages too. The other
// engine may belong to a second installed copy of this package.
const subscribing = processWide('redis-subscribing-clients/1', () => new WeakSet<object>());

/**
 * Chooses a client for each role, and creates or duplicates one where none was supplied. A supplied subscriber is
 * reserved for this engine until `releaseSubscriber` is called.
 */
export function assignClients(options: ClientOptions): Record<Role, AssignedClient> {
  const suppliedClient = (adapter: ClientAdapter): AssignedClient => ({
    adapter,
    supplied: true,
    keep: options.keepClients === true,
  });
  const ownClient = (client: IoredisClient): AssignedClient => ({
    adapter: new IoredisAdapter(client),
    supplied: false,
    keep: false,
  });
  const publisher = options.publisher == null ? undefined : adaptClient('publisher', options.publisher);
  let subscriber = options.subscriber == null ? undefined : adaptClient('subscriber', options.subscriber);
  if (publisher && publisher.client === subscriber?.client) subscriber = publisher;
  const given = subscriber ?? publisher;
  if (!given) {
    const settings = { ...DEFAULTS, ...readConnection(options.connection) };
    // A replica keeps a publish to itself, and misses messages without a sign when it loses its primary.
    if (settings.role === 'slave') settings.role = 'master';
    const make = (): AssignedClient => ownClient(createClient(settings));
    return { publisher: make(), subscriber: make() };
  }

  // If we connect by ourselves, as we do to a Cluster's nodes, one client can fill any number of roles.
  if (given.slots || !given.sharesConnection)
    return { publisher: suppliedClient(publisher ?? given), subscriber: suppliedClient(given) };
  const client = given.client as IoredisClient;
  if (typeof client.duplicate !== 'function') {
    if (publisher && subscriber)
      return { publisher: suppliedClient(publisher), subscriber: suppliedClient(subscriber) };
    throw new TypeError(
      'A client without a duplicate method needs both publisher and subscriber to be given',
    );
  }
  const taken = given.hasConnection && (given === publisher || subscribing.has(client));
  if (subscriber && !taken) subscribing.add(client);
  return {
    publisher: publisher ? suppliedClient(publisher) : ownClient(copyOf(client)),
    subscriber: subscriber && !taken ? suppliedClient(subscriber) : ownClient(copyOf(client)),
  };
}

/** Lets another engine subscribe through the client. */
export function releaseSubscriber(client: object): void {
  subscribing.delete(client);
}

const DEFAULTS: RedisOptions = {
  // The default of ioredis 6 waits up to five seconds.
  retryStrategy: backoff,
  // Closing a connection that is already gone would hold the process for two seconds.
  disconnectTimeout: 100,
  // Without this timeout, one frozen sentinel keeps the client from ever asking the next one.
  sentinelCommandTimeout: 2000,
};

function readConnection(connection: unknown): RedisOptions {
  if (connection == null) return {};
  if (typeof connection === 'string' || typeof connection === 'number' || connection instanceof URL) {
    return parseUrl(String(connection));
  }
  const expected = 'a URL or the options of ioredis';
  if (!isObject(connection) || Array.isArray(connection) || connection instanceof Promise) {
    throw misuse('connection', expected, connection);
  }
  if (typeof connection.on === 'function') {
    throw new TypeError(`connection must be ${expected}, but got a client. Give a client as publisher`);
  }
  return toIoredisOptions(connection);
}
