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
  [Symbol.asyncIterator](): PubSubAsyncIterator<T>;
}
