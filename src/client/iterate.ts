import type { ClientSink } from './transport.js';

/** The steps of an iteration are a chain of promises. A step without `rest` is the last, and may have an error. */
interface IterationStep<Result> {
  readonly value?: Result;
  readonly rest?: Promise<IterationStep<Result>>;
  readonly error?: unknown;
}

/** Turns a subscription into an async iterator, as `iterate` of either client does. It subscribes at once. */
export function iterate<Result>(
  subscribe: (sink: ClientSink<Result>) => () => void,
): AsyncIterableIterator<Result> {
  /** Settles the last promise of the chain, so it does nothing after the end. */
  let append: (step: IterationStep<Result>) => void;
  const extend = (): Promise<IterationStep<Result>> => new Promise((resolve) => (append = resolve));
  let unread = extend();

  const unsubscribe = subscribe({
    next: (value) => append({ value, rest: extend() }),
    error: (error) => append({ error }),
    complete: () => append({}),
  });
  async function close(error?: unknown): Promise<IteratorResult<Result>> {
    append({ error });
    unread = extend();
    append({ error });
    unsubscribe();
    return { done: true, value: undefined };
  }

  return {
    async next() {
      const step = unread;
      unread = step.then(({ rest }) => rest ?? {});
      const { value, rest, error } = await step;
      if (error) throw error;
      return { done: !rest, value } as IteratorResult<Result>;
    },
    return: () => close(),
    throw: close,
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
