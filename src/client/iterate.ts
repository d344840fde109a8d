import type { ClientSink } from './transport.js';

/** Turns a subscription into an async iterator, as `iterate` of either client does. It subscribes at once. */
export function iterate<Result>(
  subscribe: (sink: ClientSink<Result>) => () => void,
): AsyncIterableIterator<Result> {
  /** Results are added to one list and read from the end of the other, so a long backlog is read in linear time. */
  let arrived: Result[] = [];
  let unread: Result[] = [];
  let waiting: (() => void)[] = [];
  let ended = false;
  let errors: unknown[] = [];

  function wake(): void {
    waiting.forEach((resolve) => resolve());
    waiting = [];
  }
  function end(...error: unknown[]): void {
    ended = true;
    errors = error;
    wake();
  }
  const unsubscribe = subscribe({
    next(result) {
      arrived.push(result);
      wake();
    },
    error: end,
    complete: () => ended || end(),
  });
  async function close(...error: unknown[]): Promise<IteratorResult<Result>> {
    arrived = [];
    unread = [];
    end(...error);
    unsubscribe();
    return { done: true, value: undefined };
  }

  return {
    async next() {
      while (!ended && arrived.length + unread.length === 0)
        await new Promise<void>((resolve) => waiting.push(resolve));
      if (unread.length === 0) [unread, arrived] = [arrived.reverse(), []];
      if (unread.length > 0) return { done: false, value: unread.pop()! };
      if (errors.length > 0) throw errors.pop();
      return { done: true, value: undefined };
    },
    return: () => close(),
    throw: close,
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
