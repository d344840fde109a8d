import type { Body } from '../../core/delivery';
import type { Connection } from '../connection';

/** How topics become channels. */
export interface ChannelNaming {
  readonly prefix: string;
  readonly sharded: boolean;
}

/** The servers behind one role: a single one, or a Cluster's. */
export interface Topology {
  /** Whether the client has given up, so that waiting is in vain. */
  readonly ended: boolean;
  slotOf(key: string): number;
  /** The link for a slot, if it is up. If not, it is being seen to, and the observer hears of a change. */
  connectionFor(slot: number): Connection | undefined;
  /** The same for a node that a redirect has named. */
  connectionAt(address: string): Connection | undefined;
  /** A command failed, but may work later or elsewhere. The observer hears of a change after a pause. */
  retry(error?: Error): void;
  close(): void;
}

/** Who sends through `Nodes`: the publisher or the subscriber. */
export interface TopologyObserver {
  /** Whether it has any work. */
  readonly active: boolean;
  /** Work that found no link should try again. */
  changed(): void;
  /** Redis doesn't accept the user name or password. */
  authFailed(error: Error): void;
  lost?(connection: Connection): void;
  message?(connection: Connection, channel: string, body: Body, pattern?: string): void;
  /** Redis has ended a sharded subscription, because its slot has moved. */
  evicted?(channel: string): void;
  /** The link is sound, but publishers may have been talking to another server. */
  possibleGap?(): void;
  /** Any other link may be closed. */
  connectionsInUse?(): Set<Connection | undefined>;
}

/** Makes the `Nodes` for an observer. */
export type TopologyFactory = (observer: TopologyObserver) => Topology;

/** What a link passes straight on to the observer. */
export function messageHandlersOf(observer: TopologyObserver): Pick<TopologyObserver, 'message' | 'evicted'> {
  return { message: observer.message?.bind(observer), evicted: observer.evicted?.bind(observer) };
}
