import type { Body } from '../core/delivery';
import type { Outgoing } from '../core/outgoing';
import type { Position } from './position';

/** A page of history holds at most `entries` messages, and ends early once it has reached `bytes`. */
export const PAGE_LIMITS = { entries: 256, bytes: 256 * 1024 };

/** A publisher notices that its messages have vanished from this many topics, those that it wrote to last. */
export const REMEMBERED_TOPICS = 10_000;

/** A message in a topic's history, with its own position and that of the message before it. */
export interface StoredMessage {
  readonly previous: Position;
  readonly position: Position;
  readonly body: Body;
}

/** The result of one read of a topic's history. */
export interface HistoryPage {
  /** The newest position in the history. */
  readonly head: Position;
  readonly entries: StoredMessage[];
}

/** The party that waits for a read. The history retries the read after faults for as long as `wanted` is true. */
export interface HistoryRequester {
  readonly wanted: boolean;
  /** Whether to retry even when the server refuses because it is out of memory or the password is wrong. */
  readonly retriesRefusals: boolean;
  /**
   * Whether the requester may have subscribed in the middle of a batch of messages. If so, reading the head also
   * publishes an empty marker, whose arrival shows that every earlier batch has been delivered.
   */
  readonly mayBeMidBatch?: boolean;
}

/** Checks, as cheaply as possible, that one topic's head is still the known one. It makes one attempt for each check. */
export interface HeadProbe {
  /** Starts a check, once the last has finished. With `renew`, the head is also kept for another `ttl`. */
  check(expected: Position, renew: boolean): void;
}

/** Receives the results of a `HeadProbe`. */
export interface ProbeListener {
  /** `confirmed` is false if the head differs or anything failed. `renew` is the value that `check` was given. */
  onProbed(confirmed: boolean, renew: boolean): void;
}

/** Where engines leave the keys with which they sign cursors, for each other to verify them. Both calls retry. */
export interface KeyStore {
  /** Keeps a key for at least as long as a message that is stored now. */
  save(id: string, secret: string): Promise<void>;
  load(id: string, signal: AbortSignal): Promise<string | undefined>;
}

/** The store that keeps the messages of durable topics, in Redis or in memory. */
export interface History {
  /** Whether a subscription that stays connected gets every message. */
  readonly lossless: boolean;
  /** Set if several engines share the history. */
  readonly keyStore?: KeyStore;
  /**
   * Whether a batch of messages may cross the bus between the nodes of a Redis Cluster, and so arrive in pieces.
   * Around a failover, that can happen with sharded pub/sub too.
   */
  readonly usesClusterBus?: boolean;
  /**
   * Stores the message exactly once, sends it to the subscribers, and settles its promise. If its id was used on the
   * topic within the `dedupeWindow`, it is only settled.
   */
  append(message: Outgoing): void;
  /** Does the work of `Durability.releaseIds`, in a store that outlives its publishers and so holds ids. */
  releaseIds?(topic: string, ids: string[]): Promise<void>;
  /**
   * Reads one page of the messages after a position, or only the head if `after` is unset. If the topic has no
   * history, this starts an empty one. Either way, the head is kept for another `ttl`.
   */
  read(topic: string, after: Position | undefined, requester: HistoryRequester): Promise<HistoryPage>;
  /**
   * Reads only the head, if there is one. With `renew`, the head is kept for another `ttl`.
   */
  peek(topic: string, renew: boolean, requester: HistoryRequester): Promise<Position | undefined>;
  /** Creates a probe for a topic, if the store has a cheaper way than `peek` to tell that nothing has changed. */
  createProbe?(topic: string, listener: ProbeListener): HeadProbe;
}
