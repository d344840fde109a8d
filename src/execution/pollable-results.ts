import type { ExecutionResult } from 'graphql';

/**
 * The key of the method by which a stream of results can be read without a promise. It is in the global symbol
 * registry, so that `useServer` of one installed copy of this package recognises the streams of another.
 */
export const POLL_RESULT: unique symbol = Symbol.for('graphql-redis-pubsub/poll-result/1');

/** A stream of results that can be read synchronously while it has events waiting. */
export interface PollableResults {
  /** Takes the next result if it is available at once. Otherwise the caller must use `next()`. */
  [POLL_RESULT](): ExecutionResult | undefined;
}

/** Whether an iterator of results can be polled. */
export function isPollable(results: object): results is PollableResults {
  return POLL_RESULT in results;
}
