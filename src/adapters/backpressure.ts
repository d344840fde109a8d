// Grafast and Pothos read their events as fast as they arrive, and keep what the client hasn't taken in an array with no
// limit. The code here holds their reads back until the client wants a result, so that a backlog stays in the iterator.
import type { PubSubAsyncIterator } from '../pubsub-async-iterator';
import { aFunction, check, isObject } from '../util/check';
import { isAsyncIterable, noop } from '../util/promises';

/** @internal The key under which an operation's context holds its `Demand`. */
export const DEMAND: unique symbol = Symbol.for('graphql-redis-pubsub/demand/1');

/** @internal The key of a method of a value in a context. Given a `Demand`, it makes that operation's own value. */
export const WITH_DEMAND: unique symbol = Symbol.for('graphql-redis-pubsub/with-demand/1');

/** @internal Whether the server is waiting for the next result of one operation. */
export class Demand {
  private pendingReads = 0;
  /** Each iterator that is held back has one function here, which lets it go on. */
  private readonly waiting = new Set<() => void>();
  private failure: { error: unknown } | undefined = undefined;

  /** Wraps an iterator of events, so that it is read only while the server waits for a result. */
  paceEvents<T>(events: PubSubAsyncIterator<T>): AsyncIterableIterator<T> {
    const wakers = new Set<() => void>();
    let hasEnded = false;
    const end = (): void => {
      hasEnded = true;
      for (const wake of wakers) wake();
    };
    const untilWanted = (): Promise<void> =>
      new Promise((resolve) => {
        const wake = (): void => {
          this.waiting.delete(wake);
          wakers.delete(wake);
          resolve();
        };
        this.waiting.add(wake);
        wakers.add(wake);
      });

    return {
      [Symbol.asyncIterator]() {
        return this;
      },
      next: async () => {
        // It subscribes without waiting for demand. If that fails, `events.next()` rejects with the same error.
        events.ready().catch(noop);
        // Grafast asks for an event right after it has answered a read, which counts as pending for one more microtask.
        await Promise.resolve();
        if (this.pendingReads === 0 && !hasEnded) await untilWanted();
        try {
          return await events.next();
        } catch (error) {
          this.failure ??= { error };
          throw error;
        }
      },
      return: () => (end(), events.return()),
      throw: (error) => (end(), events.throw(error)),
    };
  }

  /** Wraps the operation's results, to learn when the server is waiting for one. */
  watchResults(results: AsyncIterator<unknown>): AsyncIterableIterator<unknown> {
    const finish = async (): Promise<IteratorResult<unknown>> => {
      this.failure = undefined;
      // After a failure, Pothos's `return()` rejects with it, and servers don't catch a rejection from `return()`.
      await Promise.resolve(results.return?.()).catch(noop);
      return { value: undefined, done: true };
    };
    return {
      [Symbol.asyncIterator]() {
        return this;
      },
      next: async () => {
        this.pendingReads++;
        for (const wake of this.waiting) wake();
        try {
          const result = await results.next();
          // Grafast drops an error that comes while no read is pending, and ends as if all had gone well.
          if (result.done && this.failure) throw this.failure.error;
          return result;
        } catch (error) {
          this.failure = undefined;
          throw error;
        } finally {
          this.pendingReads--;
        }
      },
      return: finish,
      throw: (error) => finish().then(() => Promise.reject(error)),
    };
  }
}

/**
 * Wraps the `subscribe` function of Grafast, or the one that runs a Pothos schema, so that `toGrafast` and `toPothos`
 * hand over an event only when the client is ready for a result. Without it, neither framework limits what it keeps
 * for a slow client. Each subscription runs with a shallow copy of its context.
 */
export function withBackpressure<Args extends { contextValue?: unknown }, Result>(
  subscribe: (args: Args) => Result,
): (args: Args) => Promise<Awaited<Result>> {
  check('subscribe', subscribe, aFunction);
  return async (args): Promise<Awaited<Result>> => {
    const demand = new Demand();
    const result = await subscribe({ ...args, contextValue: contextWith(demand, args.contextValue) });
    if (!isAsyncIterable(result)) return result;
    return demand.watchResults(result[Symbol.asyncIterator]()) as Awaited<Result>;
  };
}

/** The context is copied because a server may give the same object to several operations. */
function contextWith(demand: Demand, context: unknown): unknown {
  if (!isObject(context)) return context ?? { [DEMAND]: demand };
  const properties: PropertyDescriptorMap = Object.getOwnPropertyDescriptors(context);
  for (const property of Object.values(properties)) {
    const value: unknown = property.value;
    // A proxy, such as an RPC client, may seem to have every method.
    if (isObject(value) && Object.hasOwn(value, WITH_DEMAND) && typeof value[WITH_DEMAND] === 'function')
      property.value = value[WITH_DEMAND](demand);
  }
  properties[DEMAND] = { value: demand, enumerable: true };
  return Object.create(Object.getPrototypeOf(context) as object | null, properties);
}
