import type { Delivery } from '../core/delivery';

/**
 * The key under which our iterators offer their `Source`. It is in the global symbol registry, so that `withFilter`
 * and `createSubscribe` of one installed copy of this package recognise the iterators of another. A later release
 * may add optional members to the interface. Any other change needs a new version in the key.
 */
export const SOURCE: unique symbol = Symbol.for('graphql-redis-pubsub/source/1');

/** What the layers above the engine can do with one of our iterators, beyond reading it with `next()`. */
export interface Source {
  /** Whether its queue has reached a limit, so that its reader shouldn't wait for the event loop. */
  readonly full: boolean;
  /** Takes the next message without a promise, if it is there and would be yielded as it is. */
  poll(): Delivery | undefined;
  /**
   * Runs a filter as messages arrive, so that one which doesn't pass is never queued. Returns false, and doesn't, if
   * the filter would then see other values than a reader of the iterator does.
   */
  addFilter(filter: (payload: unknown) => unknown): boolean;
  /** Called by a filter that reads the iterator, when it has thrown over the value that was yielded last. */
  filterFailed(error: unknown): void;
}

/** The `Source` of an iterator, if it offers one. */
export function sourceOf(iterator: unknown): Source | undefined {
  return (iterator as { [SOURCE]?: Source } | null | undefined)?.[SOURCE];
}
