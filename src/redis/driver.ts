// The interface between the connection logic and a Redis client library. Connections, pools, the publisher and
// the subscriber know a client only through it. `ioredis/` and `node-redis/` implement it.
import type { Body } from '../core/delivery';
import type { Command } from './command';

/** The parts of a socket that the connection logic uses. Each new connection has a new object. */
export interface DriverSocket {
  /** A number that grows whenever the server sends anything. */
  readonly bytesRead: number;
  readonly destroyed?: boolean;
  readonly remoteAddress?: string | undefined;
  readonly remotePort?: number | undefined;
  readonly readableEnded?: boolean;
  readonly errored?: Error | null;
  /** Ends this connection, after which the client reconnects by its own rules. */
  destroy(error?: Error): unknown;
}

/** Where a server listens. */
export interface ServerAddress {
  readonly host?: string | undefined;
  readonly port?: number | undefined;
  readonly path?: string | undefined;
  readonly family?: number | undefined;
  /** Any truthy value means that the server expects TLS. */
  readonly tls?: unknown;
}

/** The events of a client's connection. */
export interface DriverEvents {
  /** The socket is open, and the handshake is about to start. */
  connect?: () => void;
  ready?: () => void;
  close?: () => void;
  /** The client won't connect again unless its owner asks. */
  end?: () => void;
}

/** What a driver reports to the one `Connection` that sends commands through it. */
export interface DriverHandlers {
  /** The error holds no password or payload. */
  error: (error: Error) => void;
  message?: ((channel: string, body: Body, pattern?: string) => void) | undefined;
  /** Redis has ended a sharded subscription, because its slot has moved. */
  evicted?: ((channel: string) => void) | undefined;
}

/** Drives a client that has one connection to one server at a time. */
export interface Driver {
  /** False for a mock or a custom client, which has no connection to check or to replace. */
  readonly hasConnection: boolean;
  /** Whether a command would be written now, and not be put in an offline queue. */
  readonly writable: boolean;
  /** Whether the client has stopped reconnecting. */
  readonly ended: boolean;
  /** Whether one of our commands awaits its reply. */
  readonly busy: boolean;
  /** Whether any command is known to await its reply, including those that the application sent. */
  readonly hasPendingCommands: boolean;
  /** The latest socket, which may have been destroyed. */
  readonly socket: DriverSocket | undefined;
  /** The server that the client connects to. */
  readonly address: ServerAddress;
  /** The database that the client has asked for. */
  readonly database: number;
  /** The version of RESP in use, where it may be 3 on a connection that the application shares. */
  readonly protocol?: number | undefined;
  /** The sentinels to watch for failovers, if the client follows a primary through them. */
  readonly sentinels: SentinelGroup | undefined;
  /** Listens to the connection's events. Returns a function that stops listening. */
  listen(events: DriverEvents): () => void;
  /** Starts reporting errors and messages. Returns a function that stops it. */
  attach(handlers: DriverHandlers): () => void;
  /** Connects a client that is waiting for its first command to do so. */
  connectIfLazy(): void;
  /** Writes the commands in order, in few writes. Call it only while the driver is `writable`. */
  send(commands: Command[]): void;
  /** Fails our unanswered commands, keeps the client from resending them, and forgets the connection's state. */
  reset(error: Error): void;
  /** Keeps the client from restoring a subscription by itself after a reconnect. */
  preventAutoResubscribe(command: string, channel: string): void;
  /** Call this after each reply about a subscription to a sharded channel. */
  syncShardedSubscriptions(): void;
  /** Ends the client at once. */
  disconnect(): void;
}

/** The sentinels that monitor one primary. */
export interface SentinelGroup {
  /** The name under which they know the primary. */
  readonly name: string;
  /** Opens a new connection to each sentinel. The caller must disconnect them. */
  connect(): Driver[];
}

/** The events of a Cluster client and of its `SlotTable`. The errors hold no password or payload. */
export interface ClusterEvents {
  /** The client has become ready or has ended, or the slots have been found. */
  changed(): void;
  error(error: Error): void;
  /** This node didn't give its slots. */
  nodeError(error: Error, node: ServerAddress | undefined): void;
}

/** A node that may lead to the others: its address, or a function that connects to it with options of its own. */
export type Seed = string | (() => Driver);

/** Drives a Cluster client, which is used only to reach the nodes. Addresses have the form `host:port`. */
export interface ClusterDriver {
  /** Whether the search for the nodes may begin. */
  readonly ready: boolean;
  /** Whether the client's own connections show that the Cluster is up. The search then waits until slots are needed. */
  readonly connected?: boolean;
  /** How long a node has to answer, if the client has a setting for that. */
  readonly queryTimeout?: number;
  /** Whether the client has stopped reconnecting. */
  readonly ended: boolean;
  /**
   * Starts reporting events. Returns a function that stops it. A client that waits for one node for longer than
   * `silenceLimit` ms while it connects is made to start again.
   */
  attach(events: ClusterEvents, silenceLimit: number | false): () => void;
  /** Connects a client that is waiting for its first command to do so. */
  connectIfLazy(): void;
  /** Gives the nodes that the client can name, in groups. A later group is asked for only if no node has answered. */
  seeds(): Iterable<Seed[]> | AsyncIterable<Seed[]>;
  /** Translates an address that a node announced into the one at which we reach it. */
  translate(announced: string): string;
  /** Opens a new connection to a node, which won't reconnect. Call it only once the driver has been `ready`. */
  connectTo(address: string): Driver;
}

/** The database and key prefix that go into the names of what a client stores. */
export interface Keyspace {
  readonly db: number;
  readonly keyPrefix: string;
}
