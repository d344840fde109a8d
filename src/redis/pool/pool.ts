import type { HealthReports } from '../../core/connection-health';
import type { Body } from '../../core/delivery';
import type { Connection } from '../connection';

/** The options that decide which channel a topic uses. */
export interface ChannelNaming {
  readonly prefix: string;
  readonly sharded: boolean;
}

/** The connections of a publisher, a subscriber or a cache: one to a single server, or one to each node of a Cluster. */
export interface ConnectionPool {
  /** Whether the client has given up connecting, so that there is no point in waiting. */
  readonly ended: boolean;
  slotOf(key: string): number;
  /**
   * Returns the connection for a slot if it is up. Otherwise it starts connecting, and later calls the observer's
   * `changed`.
   */
  connectionFor(slot: number): Connection | undefined;
  /** Works like `connectionFor`, for the node that a redirect has named. */
  connectionAt(address: string): Connection | undefined;
  /**
   * Reports that a command failed but may work later or elsewhere. The observer's `changed` is called after a pause.
   */
  retry(error?: Error): void;
  close(): void;
}

/** Receives the events of a `ConnectionPool`. The publisher, the subscriber and `RequestRunner` implement it. */
export interface PoolObserver {
  /** Whether the observer has any subscriptions or unfinished commands. */
  readonly active: boolean;
  /** The connections have changed, so work that was waiting for one should try again. */
  changed(): void;
  /** Redis doesn't accept the user name or password. */
  authFailed(error: Error): void;
  lost?(connection: Connection): void;
  message?(connection: Connection, channel: string, body: Body, pattern?: string): void;
  /** Redis has ended a sharded subscription, because its slot has moved. */
  evicted?(channel: string): void;
  /** The connection is healthy, but publishers may have been using another server, so messages may have been missed. */
  possibleGap?(): void;
  /** Returns the connections that hold subscriptions. The pool may close any other. */
  connectionsInUse?(): Set<Connection | undefined>;
}

/** Creates the pool for an observer. */
export type PoolFactory = (observer: PoolObserver) => ConnectionPool;

/** Takes the reports of a pool whose state the application isn't told of. */
export function quietHealth(error: (error: Error) => void, onConnected?: () => void): HealthReports {
  return {
    connected: false,
    set(connected) {
      this.connected = connected;
      if (connected) onConnected?.();
    },
    error,
    rejected: error,
  };
}

/** Returns the observer's handlers that a connection calls directly. */
export function messageHandlersOf(observer: PoolObserver): Pick<PoolObserver, 'message' | 'evicted'> {
  return { message: observer.message?.bind(observer), evicted: observer.evicted?.bind(observer) };
}
