import { processWide } from '../util/process-wide';

/** One installed copy of the package may create an executor that another one calls, so all copies use the same set. */
const executors = processWide('read-only-executors/1', () => new WeakSet<object>());

/**
 * Records that a `subscribe` or `execute` function never changes the document that it is given. `useServer` then
 * passes it the cached, frozen document instead of a copy. Returns the function.
 */
export function markReadOnly<Executor extends object>(executor: Executor): Executor {
  executors.add(executor);
  return executor;
}

/** Whether `markReadOnly` was given this very function. */
export function isReadOnly(executor: object): boolean {
  return executors.has(executor);
}
