import type { GuardOptions } from './subscription/guard/options';
import type { ThrottleOptions } from './subscription/throttle/options';

/** The messages of some topics, for a `subscribe` resolver or a `for await` loop. */
export interface PubSubAsyncIterator<T> extends AsyncIterableIterator<T> {
  /** The next value. The first call subscribes. */
  next(): Promise<IteratorResult<T>>;
  /** Unsubscribes, discards what is unread and ends every pending `next()`. It never rejects. */
  return(value?: unknown): Promise<IteratorResult<T>>;
  /** As `return()`, then rejects with `error`. */
  throw(error?: unknown): Promise<IteratorResult<T>>;
  /** Subscribes now. Resolves once the server has confirmed, or the iterator has been ended. */
  ready(): Promise<void>;
  /**
   * Ends the iterator with `REVOKED` or `EXPIRED` when its subscriber's access ends, and drops what is unread. It
   * returns the iterator itself, and throws a `TypeError` once that has started.
   */
  guard(options: GuardOptions): this;
  /**
   * Yields the first event at once, and then at most one every `ms` for each key: the latest. It comes after `filter`
   * and before `map`, so with a `map`, give `by`'s parameter the payload's type. It returns the iterator itself, and
   * throws a `TypeError` once that has started.
   */
  throttle<Payload = T>(ms: number, options?: ThrottleOptions<Payload>): this;
  [Symbol.asyncIterator](): PubSubAsyncIterator<T>;
}
