import { startTimeout, stopTimer } from './timers';

const TIMEOUT_STEPS = 4;

/** A promise together with the means to settle it. */
export interface Deferred<T> {
  promise: Promise<T>;
  resolve(this: void, value: T): void;
  reject(this: void, error: unknown): void;
}

/** Does nothing. */
export function noop(): void {}

/** Whether a value is a promise, or any other object that `await` would wait for. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/** Whether a value can be read with `for await`. */
export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof (value as AsyncIterable<unknown> | null | undefined)?.[Symbol.asyncIterator] === 'function';
}

/** Creates a promise to be settled later. Its rejection never counts as unhandled. */
export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  promise.catch(noop);
  return { promise, resolve, reject };
}

/** Returns a rejected promise that causes no unhandled rejection if it is ignored. */
export function rejected(error: unknown): Promise<never> {
  const promise = Promise.reject(error);
  promise.catch(noop);
  return promise;
}

/** Calls the application's code, and hands whatever it throws or rejects with to `onError`. */
export function callSafely(callback: () => unknown, onError: (error: unknown) => void): void {
  try {
    const result = callback();
    if (isThenable(result)) result.then(undefined, onError);
  } catch (error) {
    onError(error);
  }
}

/**
 * Waits until `work` settles, but no longer than `ms`, and resolves to whether it settled in time. The wait is made
 * in steps, so that a stall of our own event loop uses up only one step rather than all of the time.
 */
export function within(ms: number, work: PromiseLike<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    let stepsLeft = TIMEOUT_STEPS;
    const step = (): void => (--stepsLeft > 0 ? void timer.refresh() : resolve(false));
    const timer = startTimeout(step, ms / TIMEOUT_STEPS);
    const settled = (): void => {
      stopTimer(timer);
      resolve(true);
    };
    work.then(settled, settled);
  });
}
