import type { Body } from '../core/delivery';
import type { Outgoing } from '../core/outgoing';
import type { Position } from './position';

/** A page holds up to this many messages, and ends early once it has this many bytes. */
export const PAGE_LIMITS = { entries: 256, bytes: 256 * 1024 };

/** One message of a history. */
export interface StoredMessage {
  readonly previous: Position;
  readonly position: Position;
  readonly body: Body;
}

/** What a read found. */
export interface HistoryPage {
  /** The newest place in the history. */
  readonly head: Position;
  readonly entries: StoredMessage[];
}

/** Who waits for an answer. A history keeps trying through faults for as long as it is `wanted`. */
export interface HistoryRequester {
  readonly wanted: boolean;
  /** Whether to wait out a full server or a wrong password too. */
  readonly retriesRefusals: boolean;
  /** If set, reading the head also sends the subscribers an empty marker, behind every batch so far. */
  readonly mayBeMidBatch?: boolean;
}

/** Where durable topics are kept: in Redis or in memory. */
export interface History {
  /** Whether a subscription that stays connected gets every message. */
  readonly lossless: boolean;
  /** Whether a batch may cross a Cluster's bus, and so arrive in pieces. Round a failover, a sharded one does too. */
  readonly usesClusterBus?: boolean;
  /** Stores the message once, sends it to the subscribers, and settles it. */
  append(message: Outgoing): void;
  /**
   * One page of the messages that sort after a place, or just the head. It gives a topic without a history an
   * origin, and keeps the head for another `ttl`.
   */
  read(topic: string, after: Position | undefined, caller: HistoryRequester): Promise<HistoryPage>;
  /** The head, if there is one, at the least cost. With `renew`, it is kept for another `ttl`. */
  peek(topic: string, renew: boolean, caller: HistoryRequester): Promise<Position | undefined>;
}
