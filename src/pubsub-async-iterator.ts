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

/** What decides whether a subscription may go on. Every key is optional. */
export interface GuardOptions {
  /** `revoke` with any of these ends the subscription. A tag is exact text of up to 1,024 bytes. */
  tags?: string | readonly string[] | undefined;
  /**
   * Says whether the subscriber has access now. It runs once the engine listens for revocations and before anything
   * is yielded, and again if revocations may have been missed. Anything but `true`, or a throw, is `REVOKED`.
   */
  check?: (() => unknown) | undefined;
  /** When to end with `EXPIRED`: a `Date` or milliseconds since 1970. Multiply a JWT's `exp` by 1,000. */
  expiresAt?: Date | number | null | undefined;
}

/** Options of `throttle`. */
export interface ThrottleOptions<Payload> {
  /**
   * Gives the key of an event, such as the id of the thing that it is about. Each key is throttled by itself. It gets
   * the payload as it is before `map`.
   */
  by?: ((payload: Payload) => string | number | bigint | boolean | null | undefined) | undefined;
}
