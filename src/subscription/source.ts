import type { Delivery } from '../core/delivery';
import type { InspectedSocket } from '../core/inspect/ledger';
import type { ReadIterator } from '../core/lookup';
import type { Progress, ProgressObserver } from './progress';

/**
 * The key under which our iterators offer themselves as an `EngineIterator`. It is in the global symbol registry, so
 * that one installed copy of this package recognises the iterators of another. Any change needs a new version in it.
 */
export const SOURCE: unique symbol = Symbol.for('graphql-redis-pubsub/source/3');

/** Why something has ended early. The error may be any value, so it is wrapped. */
export interface Failure {
  readonly error: unknown;
}

/** Gets the answer to one read. The call may come at once or in the middle of a dispatch, so it must only take note. */
export interface Consumer {
  take(delivery: Delivery): void;
  end(failure: Failure | undefined): void;
}

/** One pending read: a consumer, or the function that resolves the promise of a `next()`. */
export type Waiter = Consumer | ((result: IteratorResult<unknown> | Promise<never>) => void);

/** Where a stream of results gets its events: one of our iterators, or a `ForeignSource` around any other. */
export interface Source {
  /** Whether its queue has reached a limit, so that its reader shouldn't wait for the event loop. */
  readonly full: boolean;
  /** Takes the next message without a promise, if it needs no waiting. */
  poll(): Delivery | undefined;
  read(consumer: Consumer): void;
}

/** What the layers above the engine can do with one of our iterators, beyond reading it with `next()`. */
export interface EngineIterator extends Source, ReadIterator {
  /** If the application has replaced `next`, that must see every value, and nothing may be read in another way. */
  readonly hasOwnNext: boolean;
  readonly isThrottled: boolean;
  /** Lets what its throttle holds be read at once. Later messages are throttled as before. */
  flushThrottle(): void;
  /** Adds the predicate of `withFilter`. */
  addFilter(passes: (value: unknown) => unknown): void;
  /** Called by a filter that reads the iterator, when it has thrown over the value that was yielded last. */
  filterFailed(error: unknown): void;
  /** Says which guarded socket its values go to, so that `inspect` finds it by that socket's tags. */
  setSocket(socket: InspectedSocket): void;
  /** Lets a server follow the iterator's progress, and start it from a client's cursor. Call it before the first read. */
  track(observer: ProgressObserver): Progress | undefined;
}

/** Gives the iterator itself if it is ours and unchanged, and not a wrapper that merely passes its properties on. */
export function sourceOf(iterator: unknown): EngineIterator | undefined {
  const source = (iterator as { [SOURCE]?: EngineIterator } | null | undefined)?.[SOURCE];
  return source === iterator && source?.hasOwnNext ? source : undefined;
}

/** Answers a read with a message. */
export function giveTo(waiter: Waiter, delivery: Delivery): void {
  if (typeof waiter === 'function') waiter({ value: delivery.payload, done: false });
  else waiter.take(delivery);
}

/** Answers a read with the end. */
export function endRead(waiter: Waiter, failure: Failure | undefined): void {
  if (typeof waiter !== 'function') waiter.end(failure);
  else waiter(failure ? Promise.reject(failure.error) : { value: undefined, done: true });
}
