import type { Body } from '../../core/delivery';

/** How long a connection of the cache's own may be silent before it is probed. */
export const HEARTBEAT_MS = 5000;
/** No request is awaited for longer than this. */
export const WRITE_TIMEOUT_MS = 2000;
/**
 * Writes this recent are repeated after a failover. Under Sentinel, the old primary accepts writes for about ten
 * seconds after its replica was promoted.
 */
export const REPEAT_WRITES_MS = 15_000;

/** What the cache needs of a Redis client. Each client library has one implementation. */
export interface CacheClient {
  /** Whether the application chose a replica on purpose. Such a client is never moved. */
  readonly replicaIsChosen: boolean;
  /** Keys may go into one command if this gives the same value for them. On a Cluster it is their slot. */
  groupOf(name: string): unknown;
  /**
   * Connects a client that hasn't connected yet. Returns `undefined` if commands may be sent now, and otherwise a
   * promise that resolves when they may. They then run in the client's own database.
   */
  prepare(): Promise<void> | undefined;
  /** Runs a script on the keys' primary. Strings in the reply are Buffers. */
  eval(script: string, names: string[], args: Body[]): Promise<unknown>;
  del(names: string[]): Promise<unknown>;
  /** Makes the client look up its primary again, because its server has turned out to be a replica. */
  leaveReplica(): void;
  /**
   * Keeps a client that uses Sentinel on its primary, and calls back whenever it may have reached a new one. Returns
   * false for any other client. Whatever this opens lasts only as long as the client's own connection.
   */
  followFailovers(onNewPrimary: () => void): boolean;
}
