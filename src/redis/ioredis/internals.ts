// The private fields of an ioredis client. `checkSupported` refuses a client that lacks them.
import type { Socket } from 'node:net';
import type { Redis } from 'ioredis';
import type { Body } from '../../core/delivery';
import type { IoredisClient } from './client';
import type { ClientCommand } from '../command';
import type { HostAndPort } from '../pool/address';

/** A client's record of its subscriptions, which it restores by itself after a reconnect. */
export interface SubscriptionSet {
  del(command: string, channel: string | Buffer): void;
  channels(command: string): string[];
}

interface CommandQueue {
  length: number;
  peekFront(): { command: ClientCommand } | undefined;
  peekBack(): { command: ClientCommand } | undefined;
  toArray(): { command: ClientCommand }[];
  unshift(item: { command: object }): unknown;
}

/** The constructor of ioredis's `Command`. */
export type CommandClass = new (name: string, args: Body[]) => ClientCommand;

interface IoredisInternals {
  /** A client has neither of these two until it first connects. */
  stream?: Socket;
  condition?: { subscriber?: false | SubscriptionSet; select?: number; protocol?: number } | null;
  /** The commands that await a reply, including the application's. */
  commandQueue: CommandQueue;
  offlineQueue: CommandQueue;
  _autoPipelines?: Map<string, { _queue: ClientCommand[] }>;
  sendCommand(command: object, stream?: object): unknown;
  /** On a Cluster, this applies `dnsLookup` or `resolveSrv` to the start-up nodes, and gives the options of each. */
  resolveStartupNodeHostnames?: () => Promise<HostAndPort[]>;
  startupNodes?: unknown;
}

/** Returns the same client, typed with its private fields. */
export function internalsOf(client: IoredisClient): IoredisInternals {
  return client as unknown as IoredisInternals;
}

/** Whether the client has a connection and a life cycle as ioredis does, unlike a mock or a custom client. */
export function isIoredis(client: IoredisClient): boolean {
  return typeof client.status === 'string' && typeof internalsOf(client).sendCommand === 'function';
}

/** Throws if the client presents itself as one of ioredis, but isn't built as versions 5 and 6 are. */
export function checkSupported(client: IoredisClient): void {
  if (!isIoredis(client)) return;
  const { commandQueue, offlineQueue, resolveStartupNodeHostnames } = internalsOf(
    client,
  ) as Partial<IoredisInternals>;
  const isKnown = client.isCluster
    ? typeof resolveStartupNodeHostnames === 'function'
    : [commandQueue, offlineQueue].every((queue) => typeof queue?.peekBack === 'function');
  if (isKnown && 'createBuiltinCommand' in client) return;
  throw new TypeError(
    'The client has the status and sendCommand of ioredis, but not its other fields. Use ioredis 5 or 6, or iovalkey, and give the client itself',
  );
}

/**
 * The `Command` class of the client's own copy of ioredis. Unlike the client's methods, its commands add no `keyPrefix`,
 * which our keys have already and our channels must not get.
 */
export function commandClassOf(client: IoredisClient): CommandClass {
  // The class can't be reached from a client, because ioredis overwrites `constructor`. So we have one of its methods
  // create a sample, by calling it on an object whose `sendCommand` only returns the command.
  const { buffer: ping } = (client as unknown as Redis).createBuiltinCommand('ping') as {
    buffer: () => object;
  };
  return ping.call({ options: {}, sendCommand: (command: object) => command }).constructor as CommandClass;
}

/** Returns the client's latest socket. A mock has none. */
export function clientSocketOf(client: IoredisClient): Socket | undefined {
  return internalsOf(client).stream;
}

/** ioredis-mock has options but no status. An object that only passes methods on to a client has neither. */
export function isMock(client: IoredisClient): boolean {
  return client.options !== undefined && client.status === undefined;
}

/** Whether a command would be written now, and not be put in the client's offline queue. */
export function isWritable(client: IoredisClient): boolean {
  return !isIoredis(client) || (client.status === 'ready' && clientSocketOf(client)?.writable !== false);
}
