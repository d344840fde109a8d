import type { NatMap } from 'ioredis';
import type { ConnectionHealth } from '../../core/connection-health';
import { listen } from '../../util/listen';
import { noop } from '../../util/promises';
import { nextTick, now, startInterval, stopTimer, type Timer } from '../../util/timers';
import type { Client, ClusterClient } from '../client';
import { Connection, disconnect } from '../connection';
import { databaseOf } from '../database';
import { isAuthFailure, sanitize } from '../errors';
import { messageHandlersOf, type Topology, type TopologyObserver } from './topology';
import { addressesOf, ClusterRediscovery } from '../ioredis/cluster-rediscovery';
import { RejectionReader } from './rejection-reader';
import { RetryTimer } from '../retry';
import { ANY_SLOT, slotOf } from './slots';

/** A link that fails is not reconnected but replaced, perhaps by one to another node. */
const NODE_OPTIONS = { lazyConnect: false, retryStrategy: null, readOnly: false, disconnectTimeout: 0 };
const REFRESH_INTERVAL_MS = 5000;
/** A demoted master takes sharded publishes and passes them on. They get this long before newer ones go directly. */
const HANDOVER_MS = 200;

/**
 * A Cluster's masters, over connections of our own. The Cluster client supplies only their addresses and options:
 * by itself it publishes through a random node, which loses the order, and hides the loss of its subscriber.
 */
export class ClusterTopology implements Topology {
  /** By address. One that has ended stays until the next retry, which spaces out the attempts. */
  private readonly connections = new Map<string, Connection>();
  /** Where work for any slot goes. It stays until it fails, which keeps the order. */
  private defaultNode: string | undefined;
  /** By slot, the master that was last used, and when another may be. */
  private readonly slotOwners = new Map<number, { address: string; usableAt: number }>();
  private nextMasterIndex = Math.floor(Math.random() * 1024);
  /** The Cluster's own clients for its nodes, as last seen. Links copy their options. */
  private nodeClients: Client[] = [];
  /** A link has failed, and nothing has taken its place. */
  private hasFailedConnection = false;
  /** Work has found no link since the last retry. */
  private hasWaitingWork = false;
  private closed = false;
  /** After `disconnect()`, a Cluster's status goes back from 'end' to 'close' as its last socket closes. */
  private hasEnded = false;
  private readonly retryTimer = new RetryTimer(() => this.refresh(() => this.recover()));
  private readonly rejections = new RejectionReader((reason) => this.health.rejected(reason));
  private readonly rediscovery: ClusterRediscovery;
  private readonly refreshTimer: Timer;
  private readonly detach: () => void;

  constructor(
    private readonly cluster: ClusterClient,
    private readonly settings: { heartbeat: number | false; sharded: boolean },
    private readonly health: ConnectionHealth,
    private readonly observer: TopologyObserver,
  ) {
    this.rediscovery = new ClusterRediscovery(cluster);
    this.detach = listen(cluster, {
      ready: () => this.changed(),
      connecting: () => (this.hasEnded = false),
      end: () => {
        this.hasEnded = true;
        this.changed();
      },
      error: (error: unknown) => this.report(sanitize(error)),
      'node error': (error: unknown, address: unknown) => this.nodeFailed(sanitize(error), address),
    });
    // A node that was replaced or left behind still answers publishers and subscribers, and tells them nothing.
    const refreshIfConnected = (): unknown =>
      this.connections.size > 0 && this.refresh(() => this.closeUnused());
    this.refreshTimer = startInterval(refreshIfConnected, settings.heartbeat || REFRESH_INTERVAL_MS).unref();
    nextTick(() => this.changed());
  }

  get ended(): boolean {
    const { status } = this.cluster;
    return status === 'end' || (this.hasEnded && status === 'close');
  }

  slotOf(key: string): number {
    return slotOf(key);
  }

  connectionFor(slot: number): Connection | undefined {
    if (this.closed || this.ended) return undefined;
    const address =
      slot === ANY_SLOT ? (this.defaultNode ??= this.nextMaster()) : this.cluster.slots[slot]?.[0];
    const connection =
      address === undefined ? undefined : (this.connections.get(address) ?? this.open(address));
    if (connection?.up && !this.isInHandover(slot, address!)) return connection;
    if (this.cluster.status === 'wait') this.cluster.connect().catch(noop);
    if (slot === ANY_SLOT && (!connection || connection.ended)) this.defaultNode = undefined;
    this.hasWaitingWork = true;
    this.retry();
    return undefined;
  }

  connectionAt(announced: string): Connection | undefined {
    const { natMap } = this.cluster.options as { natMap?: NatMap };
    const mapped = typeof natMap === 'function' ? natMap(announced) : natMap?.[announced];
    const address = mapped ? `${mapped.host}:${mapped.port}` : announced;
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
    this.rediscovery.stop();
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
    if (this.cluster.slots.length === 0) return undefined;
    const addresses = [...addressesOf(this.cluster, 1)];
    return addresses[this.nextMasterIndex++ % addresses.length];
  }

  private open(address: string): Connection | undefined {
    // Not before it is ready: an application that finished sooner would quit it in its ready check, and hang it.
    const nodes = this.cluster.status === 'ready' ? this.cluster.nodes('all') : [];
    if (nodes.length > 0) this.nodeClients = nodes;
    const hostAndPort = parseAddress(address);
    const client = this.clientToCopy(hostAndPort)?.duplicate({
      ...NODE_OPTIONS,
      ...hostAndPort,
      db: databaseOf(this.cluster),
    });
    if (!client) return undefined;
    // The client ends with its first connection, so nothing is left to take off it.
    this.rejections.watch(client);
    const connection = new Connection(client, this.settings.heartbeat, {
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

  /** A start-up node may have a password of its own. A node without one borrows the options of the first. */
  private clientToCopy({ host, port }: HostAndPort): Client | undefined {
    const own = this.nodeClients.find((node) => {
      const options = node.options as HostAndPort & { password?: string };
      return options.host === host && options.port === port && options.password;
    });
    return own ?? this.nodeClients[0];
  }

  /** The Cluster client couldn't get the slots from a node. */
  private nodeFailed(error: Error, address: unknown): void {
    if (isAuthFailure(error)) return this.report(error);
    if (this.health.connected || typeof address !== 'string') return;
    const options = this.cluster.nodes('all')[0]?.options;
    if (options) this.rejections.read({ ...options, ...parseAddress(address) });
  }

  private remove(address: string): void {
    const connection = this.connections.get(address)!;
    this.connections.delete(address);
    if (this.defaultNode === address) this.defaultNode = undefined;
    connection.close();
    disconnect(connection.client);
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

  /** Asks the Cluster for its nodes, and leaves any that is no use: sharded channels need a master, classic a member. */
  private refresh(then: () => void): void {
    const done = (error?: unknown): void => {
      if (this.closed) return;
      if (error) this.rediscovery.search();
      const usable = addressesOf(this.cluster, this.settings.sharded ? 1 : Infinity);
      for (const [address, connection] of this.connections) {
        if (usable.has(address)) continue;
        if (this.defaultNode === address) this.defaultNode = undefined;
        // Cutting it now would have its unanswered publishes sent twice.
        if (!this.observer.message && connection.up && connection.busy) continue;
        this.remove(address);
        if (this.observer.message) this.markFailed();
      }
      then();
    };
    if (this.cluster.status === 'ready') this.cluster.refreshSlotsCache(done);
    else done();
  }

  private recover(): void {
    for (const [address, connection] of this.connections) if (connection.ended) this.remove(address);
    // With no work waiting, only a link of its own would show that the Cluster is back.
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
    this.health.set(
      !this.hasFailedConnection && !this.ended && (this.cluster.status === 'ready' || this.health.connected),
    );
    this.observer.changed();
  }
}

interface HostAndPort {
  host: string;
  port: number;
}

function parseAddress(address: string): HostAndPort {
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon), port: Number(address.slice(colon + 1)) };
}
