import type { ExecutionArgs } from 'graphql';

/** Returns a subscription's arguments for executing one event. If `detached` is true, they have no abort signal. */
export function eventArgs(
  args: ExecutionArgs,
  rootValue: unknown,
  contextValue: unknown,
  detached: boolean,
): ExecutionArgs {
  // V8 is slow to add a key to a spread copy, so the two keys come first and are set again.
  const result: ExecutionArgs & { signal?: unknown; abortSignal?: unknown } = {
    rootValue,
    contextValue,
    ...args,
  };
  result.rootValue = rootValue;
  result.contextValue = contextValue;
  // Yoga's executor calls the abort signal `signal`, and graphql 17 calls it `abortSignal`.
  if (detached && result.signal) result.signal = undefined;
  if (detached && result.abortSignal) result.abortSignal = undefined;
  return result;
}
