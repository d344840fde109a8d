import type { Body } from '../core/delivery';
import type { Outgoing } from '../core/outgoing';
import type { Position } from './position';

/** A page holds up to this many messages, and ends early once it has this many bytes. */
export const PAGE = { entries: 256, bytes: 256 * 1024 };

/** One message of a history. */
export interface Stored {
  readonly previous: Position;
  readonly position: Position;
  readonly body: Body;
}

/** What a read found. */
export interface Reading {
  /** The newest place in the history. */
  readonly head: Position;
  readonly entries: Stored[];
}

/** Who waits for an answer. A history keeps trying through faults for as long as it is `wanted`. */
export interface Caller {
  readonly wanted: boolean;
  /** Whether to wait out a full server or a wrong password too. */
  readonly patient: boolean;
  /** If set, reading the head also sends the subscribers an empty marker, behind every batch so far. */
  readonly midBatch?: boolean;
}

/** Where durable topics are kept: in Redis or in memory. */
export interface History {
  /** Whether a subscription that stays connected gets every message. */
  readonly lossless: boolean;
  /** Whether a batch may cross a Cluster's bus, and so arrive in pieces. Round a failover, a sharded one does too. */
  readonly viaBus?: boolean;
  /** Stores the message once, sends it to the subscribers, and settles it. */
  append(message: Outgoing): void;
  /**
   * One page of the messages that sort after a place, or just the head. It gives a topic without a history an
   * origin, and keeps the head for another `ttl`.
   */
  read(topic: string, after: Position | undefined, caller: Caller): Promise<Reading>;
  /** The head, if there is one, at the least cost. With `renew`, it is kept for another `ttl`. */
  peek(topic: string, renew: boolean, caller: Caller): Promise<Position | undefined>;
}
