import { startTimeout, stopTimer } from './timers';

const STEPS_OF_A_WAIT = 4;

/** A promise together with the means to settle it. */
export interface Deferred<T> {
  promise: Promise<T>;
  resolve(this: void, value: T): void;
  reject(this: void, error: unknown): void;
}

/** Does nothing. */
export function noop(): void {}

/** Whether a callback answered asynchronously. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/** Whether `for await` could read it. */
export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof (value as AsyncIterable<unknown> | null | undefined)?.[Symbol.asyncIterator] === 'function';
}

/** A promise to settle later. Its rejection is never an unhandled one. */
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

/** A rejected promise that its receiver is free to ignore. */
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
 * Waits until `work` settles, but no longer than `ms`. Resolves whether it settled in time. The wait is made in
 * steps, so that a stall of our own event loop uses up one step and not all of the time.
 */
export function within(ms: number, work: PromiseLike<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    let stepsLeft = STEPS_OF_A_WAIT;
    const step = (): void => (--stepsLeft > 0 ? void timer.refresh() : resolve(false));
    const timer = startTimeout(step, ms / STEPS_OF_A_WAIT);
    const settled = (): void => {
      stopTimer(timer);
      resolve(true);
    };
    work.then(settled, settled);
  });
}
