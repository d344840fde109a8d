import { toError } from '../../core/events';
import { misuse } from '../../util/check';

/** The application's batch function. */
export type BatchFunction = (
  keys: readonly unknown[],
) => ArrayLike<unknown> | PromiseLike<ArrayLike<unknown>>;

/** Calls the batch function and waits for its values. As with DataLoader, each value may be a promise. */
export async function fetchAll(items: { key: unknown }[], batch: BatchFunction): Promise<unknown[]> {
  const values = await batch(items.map(({ key }) => key));
  if (typeof values !== 'object' || values?.length !== items.length) {
    throw misuse(
      'The result of the batch function',
      `an array of ${items.length}, as many as its keys`,
      values,
    );
  }
  const outcomes = await Promise.allSettled(Array.from(values));
  return outcomes.map((outcome) =>
    outcome.status === 'fulfilled' ? outcome.value : asError(outcome.reason),
  );
}

/** Makes an `Error` of any reason, because DataLoader tells a failure from a value by `instanceof`. */
export function asError(reason: unknown): Error {
  return reason instanceof Error ? reason : new Error(toError(reason).message, { cause: reason });
}
