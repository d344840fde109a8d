import type { NatMap } from 'ioredis';
import type { ConnectionHealth } from '../core/connection-health';
import { listen } from '../util/listen';
import { noop } from '../util/promises';
import { nextTick, now, startInterval, stopTimer, type Timer } from '../util/timers';
import type { Client, ClusterClient } from './client';
import { Connection, drop } from './connection';
import { databaseOf } from './database';
import { isDenial, sanitize } from './errors';
import { messagesTo, type Nodes, type NodesObserver } from './nodes';
import { addressesOf, Rediscovery } from './rediscovery';
import { RejectionReader } from './rejection';
import { Retry } from './retry';
import { ANY_SLOT, slotOf } from './slots';

/** A link that fails is not reconnected but replaced, perhaps by one to another node. */
const NODE_OPTIONS = { lazyConnect: false, retryStrategy: null, readOnly: false, disconnectTimeout: 0 };
const SURVEY_MS = 5000;
/** A demoted master takes sharded publishes and passes them on. They get this long before newer ones go directly. */
const HANDOVER_MS = 200;

/**
 * A Cluster's masters, over connections of our own. The Cluster client supplies only their addresses and options:
 * by itself it publishes through a random node, which loses the order, and hides the loss of its subscriber.
 */
export class ClusterNodes implements Nodes {
  /** By address. One that has ended stays until the next retry, which spaces out the attempts. */
  private readonly links = new Map<string, Connection>();
  /** Where work for any slot goes. It stays until it fails, which keeps the order. */
  private home: string | undefined;
  /** By slot, the master that was last used, and when another may be. */
  private readonly owners = new Map<number, { address: string; from: number }>();
  private turn = Math.floor(Math.random() * 1024);
  /** The Cluster's own clients for its nodes, as last seen. Links copy their options. */
  private templates: Client[] = [];
  /** A link has failed, and nothing has taken its place. */
  private broken = false;
  /** Work has found no link since the last retry. */
  private starved = false;
  private closed = false;
  /** After `disconnect()`, a Cluster's status goes back from 'end' to 'close' as its last socket closes. */
  private hasEnded = false;
  private readonly timer = new Retry(() => this.refresh(() => this.recover()));
  private readonly rejections = new RejectionReader((reason) => this.health.rejected(reason));
  private readonly rediscovery: Rediscovery;
  private readonly survey: Timer;
  private readonly detach: () => void;

  constructor(
    private readonly cluster: ClusterClient,
    private readonly settings: { heartbeat: number | false; sharded: boolean },
    private readonly health: ConnectionHealth,
    private readonly observer: NodesObserver,
  ) {
    this.rediscovery = new Rediscovery(cluster);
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
    const look = (): unknown => this.links.size > 0 && this.refresh(() => this.closeUnused());
    this.survey = startInterval(look, settings.heartbeat || SURVEY_MS).unref();
    nextTick(() => this.changed());
  }

  get ended(): boolean {
    const { status } = this.cluster;
    return status === 'end' || (this.hasEnded && status === 'close');
  }

  slotOf(key: string): number {
    return slotOf(key);
  }

  linkFor(slot: number): Connection | undefined {
    if (this.closed || this.ended) return undefined;
    const address = slot === ANY_SLOT ? (this.home ??= this.nextMaster()) : this.cluster.slots[slot]?.[0];
    const link = address === undefined ? undefined : (this.links.get(address) ?? this.open(address));
    if (link?.up && !this.handingOver(slot, address!)) return link;
    if (this.cluster.status === 'wait') this.cluster.connect().catch(noop);
    if (slot === ANY_SLOT && (!link || link.ended)) this.home = undefined;
    this.starved = true;
    this.retry();
    return undefined;
  }

  linkAt(announced: string): Connection | undefined {
    const { natMap } = this.cluster.options as { natMap?: NatMap };
    const mapped = typeof natMap === 'function' ? natMap(announced) : natMap?.[announced];
    const address = mapped ? `${mapped.host}:${mapped.port}` : announced;
    const link = this.closed || this.ended ? undefined : (this.links.get(address) ?? this.open(address));
    return link?.up ? link : undefined;
  }

  retry(): void {
    this.timer.schedule();
  }

  close(): void {
    this.closed = true;
    this.timer.stop();
    stopTimer(this.survey);
    this.detach();
    this.rediscovery.stop();
    this.rejections.close();
    for (const address of this.links.keys()) this.remove(address);
  }

  private handingOver(slot: number, address: string): boolean {
    if (slot === ANY_SLOT || this.observer.message) return false;
    let owner = this.owners.get(slot);
    if (owner?.address !== address) {
      this.owners.set(slot, (owner = { address, from: owner ? now() + HANDOVER_MS : 0 }));
    }
    return owner.from > 0 && now() < owner.from;
  }

  private nextMaster(): string | undefined {
    if (this.cluster.slots.length === 0) return undefined;
    const addresses = [...addressesOf(this.cluster, 1)];
    return addresses[this.turn++ % addresses.length];
  }

  private open(address: string): Connection | undefined {
    // Not before it is ready: an application that finished sooner would quit it in its ready check, and hang it.
    const nodes = this.cluster.status === 'ready' ? this.cluster.nodes('all') : [];
    if (nodes.length > 0) this.templates = nodes;
    const place = placeOf(address);
    const client = this.templateFor(place)?.duplicate({
      ...NODE_OPTIONS,
      ...place,
      db: databaseOf(this.cluster),
    });
    if (!client) return undefined;
    // The client ends with its first connection, so nothing is left to take off it.
    this.rejections.watch(client);
    const link = new Connection(client, this.settings.heartbeat, {
      ...messagesTo(this.observer),
      needed: () => true,
      up: () => {
        this.broken = false;
        this.changed();
      },
      down: () => this.observer.lost?.(link),
      ended: () => {
        if (this.home === address) this.home = undefined;
        this.fault();
      },
      error: (error) => this.report(error),
    });
    this.links.set(address, link);
    return link;
  }

  /** A start-up node may have a password of its own. A node without one borrows the options of the first. */
  private templateFor({ host, port }: Place): Client | undefined {
    const own = this.templates.find((node) => {
      const options = node.options as Place & { password?: string };
      return options.host === host && options.port === port && options.password;
    });
    return own ?? this.templates[0];
  }

  /** The Cluster client couldn't get the slots from a node. */
  private nodeFailed(error: Error, address: unknown): void {
    if (isDenial(error)) return this.report(error);
    if (this.health.connected || typeof address !== 'string') return;
    const options = this.cluster.nodes('all')[0]?.options;
    if (options) this.rejections.read({ ...options, ...placeOf(address) });
  }

  private remove(address: string): void {
    const link = this.links.get(address)!;
    this.links.delete(address);
    if (this.home === address) this.home = undefined;
    link.close();
    drop(link.client);
    if (!this.closed) this.observer.lost?.(link);
  }

  private fault(): void {
    this.broken = true;
    this.retry();
    this.health.set(false);
  }

  private report(error: Error): void {
    this.health.error(error);
    if (isDenial(error)) this.observer.denied(error);
  }

  /** Asks the Cluster for its nodes, and leaves any that is no use: sharded channels need a master, classic a member. */
  private refresh(then: () => void): void {
    const done = (error?: unknown): void => {
      if (this.closed) return;
      if (error) this.rediscovery.search();
      const useful = addressesOf(this.cluster, this.settings.sharded ? 1 : Infinity);
      for (const [address, link] of this.links) {
        if (useful.has(address)) continue;
        if (this.home === address) this.home = undefined;
        // Cutting it now would have its unanswered publishes sent twice.
        if (!this.observer.message && link.up && link.busy) continue;
        this.remove(address);
        if (this.observer.message) this.fault();
      }
      then();
    };
    if (this.cluster.status === 'ready') this.cluster.refreshSlotsCache(done);
    else done();
  }

  private recover(): void {
    for (const [address, link] of this.links) if (link.ended) this.remove(address);
    // With no work waiting, only a link of its own would show that the Cluster is back.
    if (this.broken && !this.starved && this.linkFor(ANY_SLOT)) this.broken = false;
    this.starved = false;
    if (this.broken && !this.ended) this.retry();
    this.changed();
  }

  private closeUnused(): void {
    const used = this.observer.linksInUse?.();
    if (!used) return;
    for (const [address, link] of this.links) {
      if (link.up && !used.has(link) && !this.broken) this.remove(address);
    }
  }

  private changed(): void {
    if (this.closed) return;
    if (this.ended) for (const address of this.links.keys()) this.remove(address);
    this.health.set(
      !this.broken && !this.ended && (this.cluster.status === 'ready' || this.health.connected),
    );
    this.observer.changed();
  }
}

interface Place {
  host: string;
  port: number;
}

function placeOf(address: string): Place {
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon), port: Number(address.slice(colon + 1)) };
}
