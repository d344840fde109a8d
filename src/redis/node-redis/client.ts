// What we use of node-redis's clients. The package never imports node-redis, so the types are our own.
import type { Body } from '../../core/delivery';
import { isObject } from '../../util/check';
import type { ServerAddress } from '../driver';
import { formatAddress, type HostAndPort } from '../pool/address';
import { parseUrl } from '../url';

/** The options of `createClient` that we read. The others are passed on as they are. */
export interface ServerOptions {
  [name: string]: unknown;
  url?: string | undefined;
  database?: number;
  socket?: {
    [name: string]: unknown;
    host?: string;
    port?: number;
    path?: string;
    reconnectStrategy?: false | number | ((retries: number, cause: Error) => unknown);
  };
}

/** The options that `createCluster` and `createSentinel` have in common. */
export interface GroupOptions {
  RESP?: number;
  keyPrefix?: Body;
  nodeAddressMap?: Record<string, HostAndPort> | ((address: string) => HostAndPort | undefined);
}

/** The options of `createCluster` that we read. */
export interface ClusterOptions extends GroupOptions {
  rootNodes: ServerOptions[];
  defaults?: ServerOptions;
}

/** The options of `createSentinel` that we read. */
export interface SentinelOptions extends GroupOptions {
  name: string;
  sentinelRootNodes: HostAndPort[];
  nodeClientOptions?: ServerOptions;
  sentinelClientOptions?: ServerOptions;
}

/** What all three kinds of client have. */
export interface AnyClient extends NodeJS.EventEmitter {
  readonly isOpen: boolean;
  /** A Cluster of version 5 lacks this. */
  readonly isReady?: boolean;
  /** A Sentinel client of version 5 lacks this. */
  duplicate(overrides?: object): this;
  connect(): Promise<unknown>;
  close(): Promise<unknown>;
  destroy(): unknown;
}

/** Receives the messages of a subscription. */
export type MessageListener = (body: Buffer, channel: Buffer) => void;

type SubscribeMethod = (channels: string[], listener: MessageListener, asBuffers: true) => Promise<void>;
type UnsubscribeMethod = (channels: string[]) => Promise<void>;

/** A client of one server, from `createClient`. */
export interface ServerClient extends AnyClient {
  readonly options: ServerOptions | undefined;
  readonly isPubSubActive: boolean;
  sendCommand(args: Body[], options?: object): Promise<unknown>;
  subscribe: SubscribeMethod;
  pSubscribe: SubscribeMethod;
  sSubscribe: SubscribeMethod;
  unsubscribe: UnsubscribeMethod;
  pUnsubscribe: UnsubscribeMethod;
  sUnsubscribe: UnsubscribeMethod;
}

/** The class of a `ServerClient`, in the application's own copy of node-redis. */
export interface ServerClientClass {
  new (options: ServerOptions): ServerClient;
  parseURL(url: string): ServerOptions;
}

/** A client that the application supplied. */
export interface SuppliedClient {
  readonly kind: 'server' | 'cluster' | 'sentinel';
  readonly client: AnyClient;
}

/** Whether the value is anything that node-redis makes to send commands, including what we can't use. */
export function isFromNodeRedis(value: unknown): value is Record<string, unknown> {
  if (!isObject(value)) return false;
  // ioredis spells its commands in lower case only. Version 3 of node-redis has them in upper case too.
  return has(value, 'pSubscribe') || has(value, 'hGetAll') || has(value, 'HGETALL');
}

/** Finds out which kind of client the named option holds, or throws a `TypeError` that says why it can't be used. */
export function asNodeRedis(name: string, value: Record<string, unknown>): SuppliedClient {
  const reason = reasonToRefuse(value);
  if (reason) throw new TypeError(`${name} can't be ${reason}`);
  const kind = has(value, 'getMasterNode') ? 'sentinel' : has(value, 'nodeClient') ? 'cluster' : 'server';
  return { kind, client: value as unknown as AnyClient };
}

/** Returns the class of a client, which may be a view of one that `withTypeMapping` or the like has made. */
export function classOf(client: object): ServerClientClass {
  return client.constructor as ServerClientClass;
}

/**
 * Returns options that lead to the same server as a client's own, and have no URL. node-redis copies a URL's address
 * into the `socket` object that it was given, so a duplicate or another client with that object may have overwritten it.
 */
export function withoutUrl(Client: ServerClientClass, options: ServerOptions): ServerOptions {
  const own = options.url ? Client.parseURL(options.url).socket : undefined;
  const socket = { ...options.socket };
  if (own?.host !== undefined && own.host !== socket.host) delete socket.port;
  return { ...options, url: undefined, socket: { ...socket, ...own } };
}

/**
 * Prepares a Cluster's `defaults`. A URL among them gives its credentials, database and TLS, but must not
 * stay, because its address would replace that of each node.
 */
export function forAnyNode({ url, ...options }: ServerOptions = {}): ServerOptions {
  if (!url) return options;
  const { username, password, db, tls, host, port } = parseUrl(url);
  return {
    ...options,
    ...((username || password) && { username, password, credentialsProvider: undefined }),
    ...(db !== undefined && { database: db }),
    socket: { ...options.socket, ...(host && { host }), ...(port && { port }), ...(tls && { tls: true }) },
  };
}

/** Returns the credentials among some options. Call it for each connection, because the application may renew them. */
export function credentialsIn({
  username,
  password,
  credentialsProvider,
}: ServerOptions = {}): ServerOptions {
  return { username, password, credentialsProvider };
}

/** Returns the address that a client with these options connects to. */
export function addressOf({ socket }: ServerOptions): ServerAddress {
  return { ...socket, host: socket?.host ?? 'localhost', port: socket?.port ?? 6379 };
}

/** Applies `nodeAddressMap` to an address that a server announced. */
export function mapAddress({ nodeAddressMap: map }: GroupOptions, announced: HostAndPort): HostAndPort {
  const address = formatAddress(announced);
  const { host, port } = (typeof map === 'function' ? map(address) : map?.[address]) ?? announced;
  return { host, port };
}

function reasonToRefuse(value: Record<string, unknown>): string | undefined {
  if ('_mgr' in value)
    return 'a client of createMultiDbClient or its like, which moves between databases that share no messages. Give a client of one database';
  if ('totalClients' in value)
    return "a node-redis pool, which can't subscribe and has no options to copy. Give a client from createClient";
  if (!has(value, 'on') && has(value, 'release'))
    return 'a connection that was leased from a node-redis Sentinel client. Give the Sentinel client itself';
  if (!has(value, 'on'))
    return 'a node-redis client in legacy mode, which has no connection of its own. Give the client that legacy() was called on';
  if (!has(value, 'withTypeMapping'))
    return 'a client of node-redis 4 or older, which has another API for replies and closing. Use node-redis 5 or 6';
  return undefined;
}

function has(value: Record<string, unknown>, method: string): boolean {
  return typeof value[method] === 'function';
}
