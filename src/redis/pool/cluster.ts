import type { HealthReports } from '../../core/connection-health';
import { now, startInterval, stopTimer, type Timer } from '../../util/timers';
import { Connection } from '../connection';
import type { ClusterEvents, ServerAddress } from '../driver';
import { isAuthFailure } from '../errors';
import { RetryTimer } from '../retry';
import { RejectionReader } from './rejection-reader';
import type { SlotTable } from './slot-table';
import { ANY_SLOT, slotOf } from './slots';
import { messageHandlersOf, type ConnectionPool, type PoolObserver } from './pool';

const REFRESH_INTERVAL_MS = 5000;
/**
 * A demoted master still accepts sharded publishes and forwards them. After a slot changes owner, we wait this long
 * before publishing to the new one, so that newer messages don't overtake the forwarded ones.
 */
const HANDOVER_MS = 200;

/**
 * Reaches a Cluster's masters over connections of our own. The Cluster client supplies only their
 * options, because by itself it publishes through a random node, which loses the order, and it doesn't report the
 * loss of its subscriber connection.
 */
export class ClusterPool implements ConnectionPool {
  /** The connections by address. One that has ended stays here until the next retry, which spaces out the attempts. */
  private readonly connections = new Map<string, Connection>();
  /** The node for commands that any node can run. We stay with it until it fails, which keeps messages in order. */
  private defaultNode: string | undefined;
  /** For each slot, the master that was chosen last, and the time from which it may be used. */
  private readonly slotOwners = new Map<number, { address: string; usableAt: number }>();
  private nextMasterIndex = Math.floor(Math.random() * 1024);
  /** Whether a connection has failed and no other has come up since. */
  private hasFailedConnection = false;
  /** Whether a caller has asked for a connection in vain since the last retry. */
  private hasWaitingWork = false;
  private closed = false;
  private readonly retryTimer = new RetryTimer(() => this.refresh(() => this.recover()));
  private readonly rejections = new RejectionReader((reason) => this.health.rejected(reason));
  private readonly refreshTimer: Timer;
  private readonly detach: () => void;

  constructor(
    private readonly table: SlotTable,
    private readonly settings: { heartbeat: number | false; sharded: boolean },
    private readonly health: HealthReports,
    private readonly observer: PoolObserver,
  ) {
    const events: ClusterEvents = {
      changed: () => this.changed(),
      error: (error) => this.report(error),
      nodeError: (error, node) => this.nodeFailed(error, node),
    };
    this.detach = table.attach(events, settings.heartbeat && 2 * settings.heartbeat);
    // A node that was replaced or removed still answers its clients and doesn't tell them, so we check regularly.
    const refreshIfConnected = (): unknown =>
      this.connections.size > 0 && this.refresh(() => this.closeUnused());
    this.refreshTimer = startInterval(refreshIfConnected, settings.heartbeat || REFRESH_INTERVAL_MS).unref();
  }

  get ended(): boolean {
    return this.table.driver.ended;
  }

  slotOf(key: string): number {
    return slotOf(key);
  }

  connectionFor(slot: number): Connection | undefined {
    if (this.closed || this.ended) return undefined;
    const address = slot === ANY_SLOT ? (this.defaultNode ??= this.nextMaster()) : this.table.owners[slot];
    const connection =
      address === undefined ? undefined : (this.connections.get(address) ?? this.open(address));
    if (connection?.up && !this.isInHandover(slot, address!)) return connection;
    this.table.connectIfLazy();
    if (slot === ANY_SLOT && (!connection || connection.ended)) this.defaultNode = undefined;
    this.hasWaitingWork = true;
    this.retry();
    return undefined;
  }

  connectionAt(announced: string): Connection | undefined {
    const address = this.table.driver.translate(announced);
    const connection =
      this.closed || this.ended ? undefined : (this.connections.get(address) ?? this.open(address));
    return connection?.up ? connection : undefined;
  }

  retry(): void {
    this.retryTimer.schedule();
  }

  close(): void {
    this.closed = true;
    this.retryTimer.stop();
    stopTimer(this.refreshTimer);
    this.detach();
    this.rejections.close();
    for (const address of this.connections.keys()) this.remove(address);
  }

  private isInHandover(slot: number, address: string): boolean {
    if (slot === ANY_SLOT || this.observer.message) return false;
    let owner = this.slotOwners.get(slot);
    if (owner?.address !== address) {
      this.slotOwners.set(slot, (owner = { address, usableAt: owner ? now() + HANDOVER_MS : 0 }));
    }
    return owner.usableAt > 0 && now() < owner.usableAt;
  }

  private nextMaster(): string | undefined {
    const addresses = [...this.table.masters];
    if (addresses.length === 0) return undefined;
    return addresses[this.nextMasterIndex++ % addresses.length];
  }

  private open(address: string): Connection | undefined {
    if (!this.table.ready) return undefined;
    const driver = this.table.driver.connectTo(address);
    // The client ends with its first connection, so these listeners never need to be removed.
    this.rejections.watch(driver);
    const connection = new Connection(driver, this.settings.heartbeat, {
      ...messageHandlersOf(this.observer),
      needed: () => true,
      up: () => {
        this.hasFailedConnection = false;
        this.changed();
      },
      down: () => this.observer.lost?.(connection),
      ended: () => {
        if (this.defaultNode === address) this.defaultNode = undefined;
        this.markFailed();
      },
      error: (error) => this.report(error),
    });
    this.connections.set(address, connection);
    return connection;
  }

  /** Handles a node that didn't give its slots. */
  private nodeFailed(error: Error, node: ServerAddress | undefined): void {
    if (isAuthFailure(error)) this.report(error);
    else if (node && !this.health.connected) this.rejections.read(node);
  }

  private remove(address: string): void {
    const connection = this.connections.get(address)!;
    this.connections.delete(address);
    if (this.defaultNode === address) this.defaultNode = undefined;
    connection.close();
    connection.driver.disconnect();
    if (!this.closed) this.observer.lost?.(connection);
  }

  private markFailed(): void {
    this.hasFailedConnection = true;
    this.retry();
    this.health.set(false);
  }

  private report(error: Error): void {
    this.health.error(error);
    if (isAuthFailure(error)) this.observer.authFailed(error);
  }

  /**
   * Refreshes the list of nodes, and closes the connections to those that can't be used any more. Sharded channels
   * need a master, while classic channels work on any member of the Cluster.
   */
  private refresh(then: () => void): void {
    void this.table.refresh().then(() => {
      if (this.closed) return;
      const usable = this.settings.sharded ? this.table.masters : this.table.nodes;
      for (const [address, connection] of this.connections) {
        if (usable.has(address)) continue;
        if (this.defaultNode === address) this.defaultNode = undefined;
        // Closing a publisher's connection now would cause its unanswered publishes to be sent twice.
        if (!this.observer.message && connection.up && connection.busy) continue;
        this.remove(address);
        if (this.observer.message) this.markFailed();
      }
      then();
    });
  }

  private recover(): void {
    for (const [address, connection] of this.connections) if (connection.ended) this.remove(address);
    // If no work is waiting, nothing else opens a connection, and we would never learn that the Cluster is back.
    if (this.hasFailedConnection && !this.hasWaitingWork && this.connectionFor(ANY_SLOT))
      this.hasFailedConnection = false;
    this.hasWaitingWork = false;
    if (this.hasFailedConnection && !this.ended) this.retry();
    this.changed();
  }

  private closeUnused(): void {
    const used = this.observer.connectionsInUse?.();
    if (!used) return;
    for (const [address, connection] of this.connections) {
      if (connection.up && !used.has(connection) && !this.hasFailedConnection) this.remove(address);
    }
  }

  private changed(): void {
    if (this.closed) return;
    if (this.ended) for (const address of this.connections.keys()) this.remove(address);
    const isFound = this.table.ready || this.table.driver.connected === true || this.health.connected;
    this.health.set(isFound && !this.hasFailedConnection && !this.ended);
    this.observer.changed();
  }
}
