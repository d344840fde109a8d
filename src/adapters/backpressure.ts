// Grafast and Pothos read their events as fast as they arrive, and keep what the client hasn't taken in an array with no
// limit. The code here holds their reads back until the client wants a result, so that a backlog stays in the iterator.
import { lookup } from '../core/lookup';
import type { Engine } from '../engine';
import { PubSubError } from '../errors';
import type { GuardOptions, PubSubAsyncIterator } from '../pubsub-async-iterator';
import { checkIteratorOptions, type IteratorOptions } from '../subscription/options';
import { type EngineIterator, type Failure, sourceOf } from '../subscription/source';
import { aFunction, check, isObject } from '../util/check';
import { type Deferred, deferred, isAsyncIterable, noop } from '../util/promises';
import { quote } from '../util/quote';

/** @internal The key under which an operation's context holds its `Demand`. */
export const DEMAND: unique symbol = Symbol.for('graphql-redis-pubsub/demand/2');

/** @internal The key of a method of a value in a context. Given a `Demand`, it makes that operation's own value. */
export const WITH_DEMAND: unique symbol = Symbol.for('graphql-redis-pubsub/with-demand/2');

/** @internal One topic of an operation. */
export interface EventSource {
  readonly topic: string;
  readonly options: IteratorOptions | undefined;
  readonly guard: GuardOptions | undefined;
}

/** @internal Makes a topic's iterator. `demand` is missing if the operation doesn't run under `withBackpressure`. */
export function openEvents(
  engine: Engine,
  source: EventSource,
  demand: Demand | undefined,
): AsyncIterableIterator<unknown> {
  const { topic, options, guard } = source;
  checkIteratorOptions(options);
  if (demand) return demand.open(engine, source);
  if (guard == null && options?.maxQueue === Infinity) return engine.asyncIterator(topic, options);
  throw new TypeError(
    "Wrap the server's subscribe function in withBackpressure, which limits a slow client's backlog and lets a " +
      "guard end it. With Grafast, also take the subscriber from a property of the operation's context",
  );
}

/** @internal The error for an iterator that was ended while its client still expected events. */
export function endedByServer(topic: string): PubSubError {
  return new PubSubError('CLOSED', `The subscription to ${quote(topic)} was ended by the server`);
}

/** @internal Whether the server is waiting for the next result of one operation. */
export class Demand {
  private pendingReads = 0;
  /** Each iterator that is held back waits for one of these. */
  private readonly waiting = new Set<Deferred<void>>();
  /** Each waits until one guard has admitted the subscriber, and rejects if it hasn't. */
  private readonly admissions = new Set<() => Promise<void>>();
  private failure: Failure | undefined = undefined;
  /** The iterators that have been made before the server's first read. */
  private unannounced: EngineIterator[] | undefined = [];

  /** Makes a topic's iterator, which is read only while the server waits for a result. */
  open(engine: Engine, { topic, options, guard }: EventSource): AsyncIterableIterator<unknown> {
    if (guard == null) return this.paceEvents(engine.asyncIterator(topic, options));
    let hasEnded = false;
    const onEnd: IteratorOptions['onEnd'] = (reason) => ((hasEnded = true), options?.onEnd?.(reason));
    const events = engine.asyncIterator(topic, { ...options, onEnd }).guard(guard);
    this.admissions.add(async () => {
      await events.ready();
      // `ready` also resolves for an iterator that has ended, whether or not it was admitted.
      if (hasEnded) throw this.failure?.error ?? endedByServer(topic);
    });
    return this.paceEvents(events);
  }

  private paceEvents<T>(events: PubSubAsyncIterator<T>): AsyncIterableIterator<T> {
    const source = sourceOf(events);
    if (source) this.unannounced?.push(source);
    let hasEnded = false;
    let wanted: Deferred<void> | undefined;
    const end = (): void => {
      hasEnded = true;
      if (wanted && this.waiting.delete(wanted)) wanted.resolve();
    };
    const untilWanted = (): Promise<void> => {
      if (!wanted || !this.waiting.has(wanted)) this.waiting.add((wanted = deferred()));
      return wanted.promise;
    };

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

  /**
   * A server finds an operation's iterators by its first read, which doesn't reach them through a framework. They get
   * no cursor, because a framework takes events while a result is being made, and doesn't say which one that is for.
   */
  private announceIterators(): void {
    const { watched } = lookup;
    const iterators = this.unannounced ?? [];
    this.unannounced = undefined;
    if (!watched || iterators.length === 0) return;
    watched.readsAhead = true;
    for (const iterator of iterators) watched.reads.push({ iterator, carryOut: noop });
  }

  /**
   * Wraps the operation's results, to learn when the server is waiting for one. Both frameworks can make a result
   * without reading an event, so a result also waits here until every guard has admitted the subscriber.
   */
  watchResults(results: AsyncIterator<unknown>): AsyncIterableIterator<unknown> {
    let isFinished = false;
    const finish = async (): Promise<IteratorResult<unknown>> => {
      isFinished = true;
      this.failure = undefined;
      // After a failure, Pothos's `return()` rejects with it, and servers don't catch a rejection from `return()`.
      await Promise.resolve(results.return?.()).catch(noop);
      return { value: undefined, done: true };
    };
    const onceAdmitted = async (result: IteratorResult<unknown>): Promise<IteratorResult<unknown>> => {
      try {
        for (const admission of this.admissions) {
          await admission();
          this.admissions.delete(admission);
        }
        return result;
      } catch (error) {
        if (isFinished) return { value: undefined, done: true };
        await finish();
        throw error;
      }
    };
    return {
      [Symbol.asyncIterator]() {
        return this;
      },
      next: async () => {
        this.announceIterators();
        this.pendingReads++;
        for (const wanted of this.waiting) wanted.resolve();
        this.waiting.clear();
        try {
          const result = await results.next();
          // Grafast drops an error that comes while no read is pending, and ends as if all had gone well.
          // Pothos may run its query once more after a guard has ended, for an event that it had kept.
          if (this.failure) throw this.failure.error;
          return result.done || this.admissions.size === 0 ? result : onceAdmitted(result);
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
 * hand over an event only when the client is ready for a result, and so that no result is sent before a guard has
 * admitted the subscriber. Both adapters need it. Each subscription runs with a shallow copy of its context.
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
