import type { Resumable } from '../util/time-slicing';
import type { Delivery } from './delivery';
import type { Inspectable } from './inspect/ledger';

/** What a route calls on each of its subscribers. No method throws. */
export interface RouteSink {
  /** The id that `subscribe` gave, if the subscriber is a listener. */
  readonly listenerId?: number;
  /** What `inspect` lists for it, if it is the application's. */
  readonly inspectable?: Inspectable | undefined;
  /** Whether it is catching up from history. */
  readonly isReplaying?: boolean;
  deliver(delivery: Delivery): void;
  /** The server has confirmed a topic that wasn't confirmed yet when it was subscribed to. */
  confirm(): void;
  /** Messages may have been missed, and flow again now. */
  gap(): void;
  /** The subscription has failed, and has already been removed from its route. */
  fail(error: unknown): void;
  /** The engine was closed. */
  close(endIterators: boolean): void;
  /** The subscription has been removed from its route, for whatever reason. */
  detached?(): void;
}

/**
 * An iterator or a listener. A durable topic needs more of it than a route does: it asks whether there is room, and
 * leaves a message in history until there is.
 */
export interface Sink extends RouteSink {
  /** Whether its queue has reached a limit. */
  readonly full: boolean;
  /** Resumes `waiter` once the queued messages have been read. If there is no need to wait, it returns false instead. */
  whenDrained(waiter: Resumable): boolean;
  /**
   * History no longer holds some messages. A listener goes on with the oldest that is left, and an iterator ends with
   * the error. An iterator that reloads instead returns true, because it has no use for messages older than its reload.
   */
  lose(error: Error): boolean;
  /** The subscriber has begun to catch up from history, or has finished doing so. */
  setBehind?(isBehind: boolean): void;
  /** One topic has begun (1) or finished (-1) replaying what was published between its cursor and its subscription. */
  countResuming?(change: 1 | -1): void;
}

/** What a subscriber keeps in order to unsubscribe from its topics. */
export interface SubscriptionHandle {
  /** Whether the server has confirmed all of them. */
  readonly confirmed: boolean;
  readonly topics: string[];
  /** What stands for the subscriber on each topic's route. One is `undefined` where that isn't known. */
  readonly sinks: (RouteSink | undefined)[];
  /** How many messages the indexes of its routes have kept from it. */
  readonly skipped?: number | undefined;
  /** The iterator has no guard, or its guard has admitted it. It may be called more than once, and after `leave`. */
  admit?(): void;
  /** Unsubscribes. It may be called more than once. */
  leave(): void;
}
