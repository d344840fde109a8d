import { noop } from '../core/promises';
import type { Client, ClusterClient } from './client';
import { sanitize } from './errors';
import type { Health } from './health';
import { drop, Link, listen } from './link';
import type { Nodes, NodesObserver } from './nodes';
import { Retry } from './retry';
import { ANY_SLOT, slotOf } from './slots';

/** A link that fails is not reconnected but replaced, perhaps by one to another node. */
const NODE_OPTIONS = { lazyConnect: false, retryStrategy: null, readOnly: false, disconnectTimeout: 100 };

/**
 * A Cluster's nodes, over connections of our own. The Cluster client supplies only their addresses and options:
 * by itself it publishes through a random node, which loses the order, and hides the loss of its subscriber.
 */
export class ClusterNodes implements Nodes {
  /** By address. One that has ended stays until the next retry, which spaces out the attempts. */
  private readonly links = new Map<string, Link>();
  /** Where work for any slot goes. It stays until it fails, which keeps the order. */
  private home: string | undefined;
  private turn = Math.floor(Math.random() * 1024);
  /** A link has failed, and none has come up since. */
  private broken = false;
  private closed = false;
  private readonly timer = new Retry(() => this.refresh());
  private readonly detach: () => void;

  constructor(
    private readonly cluster: ClusterClient,
    private readonly health: Health,
    private readonly observer: NodesObserver,
  ) {
    this.detach = listen(cluster, {
      ready: () => this.changed(),
      end: () => this.changed(),
      error: (error: unknown) => health.error(sanitize(error)),
    });
    process.nextTick(() => this.changed());
  }

  get ended(): boolean {
    return this.cluster.status === 'end';
  }

  slotOf(key: string): number {
    return slotOf(key);
  }

  linkFor(slot: number): Link | undefined {
    if (this.closed || this.ended) return undefined;
    const address = slot === ANY_SLOT ? (this.home ??= this.nextMaster()) : this.cluster.slots[slot]?.[0];
    const link = address === undefined ? undefined : (this.links.get(address) ?? this.open(address));
    if (link) return link.up ? link : undefined;
    if (this.cluster.status === 'wait') this.cluster.connect().catch(noop);
    if (slot === ANY_SLOT) this.home = undefined;
    this.retry();
    return undefined;
  }

  retry(): void {
    this.timer.schedule();
  }

  close(): void {
    this.closed = true;
    this.timer.stop();
    this.detach();
    for (const address of this.links.keys()) this.remove(address);
  }

  private nextMaster(): string | undefined {
    // Until it is ready, the client knows only its seeds.
    const addresses =
      this.cluster.status === 'ready' ? this.cluster.nodes('master').map(addressOf).sort() : [];
    return addresses[this.turn++ % addresses.length];
  }

  private open(address: string): Link | undefined {
    const node = this.cluster.nodes('all').find((candidate) => addressOf(candidate) === address);
    if (!node) return undefined;
    const link = new Link(node.duplicate(NODE_OPTIONS), {
      up: () => {
        this.broken = false;
        this.changed();
      },
      down: () => this.observer.lost?.(link),
      ended: () => {
        this.broken = true;
        if (this.home === address) this.home = undefined;
        this.health.set(false);
        this.retry();
      },
      error: (error) => this.health.error(error),
      message: this.observer.message,
    });
    this.links.set(address, link);
    return link;
  }

  private remove(address: string): void {
    const link = this.links.get(address)!;
    this.links.delete(address);
    link.close();
    drop(link.client);
  }

  private refresh(): void {
    const proceed = (): void => {
      for (const [address, link] of this.links) if (link.ended) this.remove(address);
      this.changed();
      // With no work waiting, nothing else would show that the Cluster is back.
      if (this.broken && this.links.size === 0) this.linkFor(ANY_SLOT);
    };
    if (this.cluster.status === 'ready') this.cluster.refreshSlotsCache(proceed);
    else proceed();
  }

  private changed(): void {
    if (this.closed) return;
    if (this.ended) {
      for (const [address, link] of this.links) {
        this.remove(address);
        this.observer.lost?.(link);
      }
    }
    this.health.set(
      !this.broken && !this.ended && (this.cluster.status === 'ready' || this.health.connected),
    );
    this.observer.changed();
  }
}

function addressOf({ options }: Client): string {
  return `${options?.host}:${options?.port}`;
}
