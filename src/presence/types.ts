import type { EndReason } from '../core/inspect/types';
import type { PubSubAsyncIterator } from '../pubsub-async-iterator';

/** Options of `createPresence`. */
export interface PresenceOptions {
  /**
   * A dead server's members leave within this time, in ms. A server that is cut off for less than half of it keeps
   * them. Give every server the same value. Default: 15,000.
   */
  ttl?: number | undefined;
  /**
   * A member whose socket our server has closed, for a guard's expiry or for `drain`, doesn't leave if it is back on any
   * server within this time, in ms. Default: 5,000.
   */
  linger?: number | undefined;
}

/** Someone who is in a room. */
export interface PresenceMember<Data = unknown> {
  id: string;
  /** What the member's newest connection gave, after a round trip through JSON. */
  data: Data;
}

/** What a watcher gets. Watchers share it, so it is frozen, with its lists and the members' data. */
export interface PresenceResult<Data = unknown> {
  /** Everyone who is in the room, in the order of their ids. */
  members: PresenceMember<Data>[];
  /** Those who weren't in this watcher's previous result. It is empty in the first. */
  joined: PresenceMember<Data>[];
  /** Those who were in this watcher's previous result, and are gone. It is empty in the first. */
  left: PresenceMember<Data>[];
}

/** Options of `watch`. */
export interface WatchOptions<Data = unknown> {
  /**
   * Makes the watcher a member for as long as the iterator runs. An `id` has up to 256 bytes, and a number stands for
   * its digits. `data` has up to 4 KiB as JSON.
   */
  as?:
    | ({ id: string | number } & (undefined extends Data ? { data?: Data } : { data: Data }))
    | null
    | undefined;
  /** Ends the iterator. */
  signal?: AbortSignal | undefined;
  /** Called exactly once, however the iterator ends. */
  onEnd?: ((reason: EndReason) => unknown) | undefined;
}

/** Who is in each room, across all servers. A room's name has up to 1,024 bytes, and a number stands for its digits. */
export interface Presence<Data = unknown> {
  /** An iterator that yields the room as it is, and then its changes. Changes that are close or unread are merged. */
  watch(room: string | number, options?: WatchOptions<Data>): PubSubAsyncIterator<PresenceResult<Data>>;
  /** The room's members, in the order of their ids. */
  list(room: string | number): Promise<PresenceMember<Data>[]>;
  /** How many members the room has. Redis keeps that number, so the members aren't read. */
  count(room: string | number): Promise<number>;
}
