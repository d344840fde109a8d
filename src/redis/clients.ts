import { Redis, type RedisOptions } from 'ioredis';
import { isObject, misuse } from '../core/check';
import type { Role } from '../core/events';
import { asClient, type Client, isReal } from './client';
import { backoff } from './retry';
import { parseUrl } from './url';

/** The options that say where Redis is. */
export interface ClientOptions {
  connection?: unknown;
  publisher?: unknown;
  subscriber?: unknown;
  keepClients?: boolean;
}

/** A client in one role. */
export interface Assignment {
  readonly client: Client;
  /** Whether closing leaves it open. */
  readonly keep: boolean;
}

// Redis keeps one subscription per connection and channel, so an engine that left a channel would deafen another.
const subscribing = new WeakSet<Client>();

/** Takes or makes a client for each role. `releaseSubscriber` undoes the claim on the subscriber. */
export function assignClients(options: ClientOptions): Record<Role, Assignment> {
  const keep = options.keepClients === true;
  const publisher = options.publisher == null ? undefined : asClient('publisher', options.publisher);
  const subscriber = options.subscriber == null ? undefined : asClient('subscriber', options.subscriber);
  const given = subscriber ?? publisher;
  if (!given) {
    const settings = { ...DEFAULTS, ...readConnection(options.connection) };
    const make = (): Assignment => ({ client: new Redis(settings) as unknown as Client, keep: false });
    return { publisher: make(), subscriber: make() };
  }

  // We reach a Cluster's nodes over connections of our own, so one Cluster can fill any number of roles.
  if (given.isCluster && (publisher ?? given).isCluster) {
    return { publisher: { client: publisher ?? given, keep }, subscriber: { client: given, keep } };
  }
  const copy = (client: Client): Assignment => ({ client: client.duplicate(), keep: false });
  const free =
    subscriber && !(isReal(subscriber) && (subscriber === publisher || subscribing.has(subscriber)));
  if (free) subscribing.add(subscriber);
  return {
    publisher: publisher ? { client: publisher, keep } : copy(given),
    subscriber: free ? { client: subscriber, keep } : copy(given),
  };
}

/** Lets another engine subscribe through the client. */
export function releaseSubscriber(client: Client): void {
  subscribing.delete(client);
}

const DEFAULTS: RedisOptions = {
  // The default of ioredis 6 waits up to five seconds.
  retryStrategy: backoff,
  // Closing a connection that is already gone would hold the process for two seconds.
  disconnectTimeout: 100,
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
  // An option that is present but undefined must not erase one of our defaults.
  return Object.fromEntries(Object.entries(connection).filter(([, value]) => value !== undefined));
}
