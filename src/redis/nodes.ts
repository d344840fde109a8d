import type { Client } from './client';
import type { Health } from './health';
import { Link, type LinkObserver } from './link';
import { Retry } from './retry';
import { ANY_SLOT } from './slots';

/** The servers behind one role: a single one, or a Cluster's. */
export interface Nodes {
  /** Whether the client has given up, so that waiting is in vain. */
  readonly ended: boolean;
  slotOf(key: string): number;
  /** The link for a slot, if it is up. If not, it is being seen to, and the observer hears of a change. */
  linkFor(slot: number): Link | undefined;
  /** A server said "not now" or "not here". The observer hears of a change after a pause. */
  retry(): void;
  close(): void;
}

/** Who sends through `Nodes`: the publisher or the subscriber. */
export interface NodesObserver {
  /** Work that found no link should try again. */
  changed(): void;
  lost?(link: Link): void;
  message?: LinkObserver['message'];
}

/** Makes the `Nodes` for an observer. */
export type Connect = (observer: NodesObserver) => Nodes;

/** One server, through the client's own connection. */
export class SingleNode implements Nodes {
  private readonly link: Link;
  private readonly timer: Retry;

  constructor(client: Client, health: Health, observer: NodesObserver) {
    this.timer = new Retry(() => observer.changed());
    this.link = new Link(client, {
      up: () => {
        health.set(true);
        observer.changed();
      },
      down: (link) => {
        observer.lost?.(link);
        health.set(false);
      },
      ended: () => observer.changed(),
      error: (error) => health.error(error),
      message: observer.message,
    });
  }

  get ended(): boolean {
    return this.link.ended;
  }

  slotOf(): number {
    return ANY_SLOT;
  }

  linkFor(): Link | undefined {
    if (this.link.up) return this.link;
    this.link.wake();
    return undefined;
  }

  retry(): void {
    this.timer.schedule();
  }

  close(): void {
    this.timer.stop();
    this.link.close();
  }
}
