import type { AsyncContext } from '../util/async-context';
import type { Driver, Keyspace } from './driver';
import type { SlotTable } from './pool/slot-table';

/** Gives one client of any library the same interface, and makes the drivers for it. */
export interface ClientAdapter {
  /** The client as the application knows it. */
  readonly client: object;
  /** Only a Cluster has this. */
  readonly slots: SlotTable | undefined;
  readonly usesSentinels: boolean;
  /** False for a mock or a custom client, which may not run scripts and has no connection to lose. */
  readonly hasConnection: boolean;
  /** Whether `createDriver` uses the client's own connection, which the application may send commands on too. */
  readonly sharesConnection: boolean;
  readonly keyspace: Keyspace;
  /** Whether the client is connected or is making an attempt. If not, the application may have closed it without an event. */
  readonly isOpen: boolean;
  /** Whether the application has never connected the client. */
  readonly isUnopened: boolean;
  /** Returns a driver for a client that isn't a Cluster. */
  createDriver(): Driver;
  /** Works like `createDriver`, but the connection is always a new one, so its commands may block. */
  createSeparateDriver(): Driver;
  /** Returns a function that gives its caller's async context if instrumentation watches the named command. */
  contextCapturer(command: string): () => AsyncContext | undefined;
  /** Reports each connect and each error, which holds no password. Returns a function that stops it. */
  watch(events: { connect(): void; error(error: Error): void }): () => void;
  /** Ends the connections that the adapter has opened, and removes its listeners. The client stays open. */
  release(): void;
  /** Ends the client, and waits at most this long for the replies that it expects. It never rejects. */
  quit(timeoutMs: number): Promise<void>;
}
