import type { Socket } from 'node:net';
import { isObject, misuse } from '../util/check';

/**
 * A `Redis` or `Cluster` of ioredis 5 or 6, or of iovalkey or ioredis-mock, or an object with the same methods. The
 * type is structural, because the classes of two copies of ioredis aren't assignable to each other.
 */
export interface RedisClient {
  publish(channel: string, message: string): unknown;
  subscribe(...channels: never[]): unknown;
  psubscribe?(...patterns: never[]): unknown;
  quit(): unknown;
  /** A client of node-redis has this method, and can't be used. */
  pSubscribe?: never;
}

/** @internal What we use of a client. A stand-in such as ioredis-mock lacks the optional parts. */
export interface Client extends NodeJS.EventEmitter {
  status?: string;
  isCluster?: boolean;
  options?: object;
  stream?: Socket;
  condition?: { subscriber?: false | Subscriptions } | null;
  /** The commands that await an answer, its owner's included. */
  commandQueue?: {
    length: number;
    peekFront(): { command: { name: string; args: unknown[] } } | undefined;
    unshift(item: { command: object }): unknown;
  };
  sendCommand?(command: object, stream?: object): unknown;
  duplicate(options?: object): Client;
  connect(): Promise<unknown>;
  disconnect?(reconnect?: boolean): void;
  quit(): unknown;
}

/** @internal A client's record of its subscriptions, which it would restore by itself. */
export interface Subscriptions {
  del(command: string, channel: string | Buffer): void;
  channels(command: string): string[];
}

/** @internal What we use of a `Cluster`. */
export interface ClusterClient extends Client {
  /** For each slot, the addresses of its master and then its replicas. */
  slots: (string[] | undefined)[];
  nodes(role: 'all'): Client[];
  refreshSlotsCache(done: () => void): void;
}

/** @internal Throws unless the option holds a client that we can drive. */
export function asClient(name: string, value: unknown): Client {
  const expected = 'a Redis or Cluster of ioredis 5 or 6, iovalkey or ioredis-mock';
  if (isObject(value) && typeof value.pSubscribe === 'function') {
    throw new TypeError(`${name} must be ${expected}, but got a node-redis client`);
  }
  const needed = name === 'publisher' ? 'publish' : 'subscribe';
  if (!isObject(value) || typeof value[needed] !== 'function') throw misuse(name, expected, value);
  if (typeof value.on !== 'function') throw misuse(name, expected, value);
  return value as unknown as Client;
}

/** @internal Whether it has a socket and a life cycle, as opposed to a stand-in. */
export function isIoredis(client: Client): boolean {
  return typeof client.status === 'string' && typeof client.sendCommand === 'function';
}

/** @internal Whether a command would be written now, and not be put in the client's offline queue. */
export function isWritable(client: Client): boolean {
  return !isIoredis(client) || (client.status === 'ready' && client.stream?.writable !== false);
}
