import { type EngineIterator, SOURCE, sourceOf } from './subscription/source';
import { captureContext, isInSharedEmptyContext, isKnownToBeEmpty } from './util/async-context';
import { aFunction, check, misuse } from './util/check';
import { isThenable } from './util/promises';

/* oxlint-disable typescript/no-explicit-any -- these mirror the types of graphql-subscriptions */

/** A `subscribe` resolver. */
export type ResolverFn<TSource = any, TArgs = any, TContext = any> = (
  rootValue?: TSource,
  args?: TArgs,
  context?: TContext,
  info?: any,
) => AsyncIterator<any> | Promise<AsyncIterator<any>>;

/** Says whether one subscriber gets one event. */
export type FilterFn<TSource = any, TArgs = any, TContext = any> = (
  payload?: TSource,
  args?: TArgs,
  context?: TContext,
  info?: any,
) => boolean | Promise<boolean>;

/**
 * Wraps a `subscribe` resolver so that a subscriber gets only the events for which `predicate` gives `true`. One
 * that throws or rejects skips the event, and on a durable topic that is a gap, which ends the iterator by default. It
 * works on any async iterator; on ours, a skipped event costs no promise.
 */
export function withFilter<TSource = any, TArgs = any, TContext = any>(
  resolver: ResolverFn<TSource, TArgs, TContext>,
  predicate: FilterFn<TSource, TArgs, TContext>,
): (
  rootValue?: TSource,
  args?: TArgs,
  context?: TContext,
  info?: any,
) => Promise<AsyncIterableIterator<any>> {
  /* oxlint-enable typescript/no-explicit-any */
  check('The resolver of withFilter', resolver, aFunction);
  check('The predicate of withFilter', predicate, aFunction);

  const ask = (payload: unknown, args?: TArgs, context?: TContext, info?: unknown): unknown => {
    const verdict = predicate(payload as TSource, args, context, info);
    if (typeof verdict === 'boolean') return verdict;
    return isThenable(verdict) && Promise.resolve(verdict).then((answer: unknown) => answer === true);
  };

  return async (rootValue, args, context, info) => {
    const source = await resolver(rootValue, args, context, info);
    const scope = captureContext();
    const isEmpty = isKnownToBeEmpty(scope);
    // This spells out `bindPredicate`. A fan-out is bound by cache misses, and a second closure would cost two more.
    const passes: BoundPredicate = (payload) =>
      isEmpty && isInSharedEmptyContext()
        ? ask(payload, args, context, info)
        : scope.runInAsyncScope(ask, undefined, payload, args, context, info);
    const ours = sourceOf(source);
    if (!ours) return new FilteredIterator(iteratorOf(source), passes);
    ours.addFilter(passes);
    return source as AsyncIterableIterator<unknown>;
  };
}

type BoundPredicate = (payload: unknown) => unknown;

function iteratorOf(source: Partial<AsyncIterableIterator<unknown>> | undefined): AsyncIterator<unknown> {
  const iterator = typeof source?.next === 'function' ? source : source?.[Symbol.asyncIterator]?.();
  if (!iterator) throw misuse("The result of withFilter's resolver", 'an async iterator', source);
  return iterator as AsyncIterator<unknown>;
}

/** Filters any other iterator's values as they are read. It isn't a generator, which can't be ended while it waits. */
class FilteredIterator implements AsyncIterableIterator<unknown> {
  /** The engine's iterator beneath any number of these, which reports a predicate's errors. */
  readonly [SOURCE]: EngineIterator | undefined;
  /** The read that the next one must wait for, to keep the order. */
  private latest: Promise<unknown> = Promise.resolve();
  private readonly pending = new Set<(result: IteratorResult<unknown>) => void>();
  private ended = false;

  constructor(
    private readonly source: AsyncIterator<unknown>,
    private readonly passes: BoundPredicate,
  ) {
    this[SOURCE] = (source as { [SOURCE]?: EngineIterator })[SOURCE];
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<unknown>> {
    if (this.ended) return Promise.resolve({ value: undefined, done: true });
    return new Promise((resolve, reject) => {
      this.pending.add(resolve);
      // With no read under way the source is asked at once, which is how a server that resumes finds it.
      const reading = this.pending.size === 1 ? this.read() : this.latest.then(() => this.read());
      this.latest = reading.then(resolve, reject).then(() => this.pending.delete(resolve));
    });
  }

  async return(value?: unknown): Promise<IteratorResult<unknown>> {
    this.end();
    return (await this.source.return?.(value)) ?? { value: undefined, done: true };
  }

  async throw(error?: unknown): Promise<never> {
    this.end();
    // A source that catches the error and yields on must not hand over a value that nobody judged.
    const result = await this.source.throw?.(error);
    if (!result?.done) await this.source.return?.();
    throw error;
  }

  private end(): void {
    this.ended = true;
    for (const resolve of this.pending) resolve({ value: undefined, done: true });
  }

  private async read(): Promise<IteratorResult<unknown>> {
    while (!this.ended) {
      const result = await this.source.next();
      if (result.done) return result;
      try {
        if (await this.passes(result.value)) return result;
      } catch (error) {
        this[SOURCE]?.filterFailed(error);
      }
    }
    return { value: undefined, done: true };
  }
}
