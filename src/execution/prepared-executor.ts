import type { ExecutionArgs, ExecutionResult } from 'graphql';

/** A function that works like graphql's `execute`. */
export type Execute = (args: ExecutionArgs) => ExecutionResult | PromiseLike<ExecutionResult>;

/**
 * The key of the method by which an executor looks up an operation once for a subscription, and not at every event. It
 * is in the global symbol registry, so that one installed copy of this package recognises another's `jitExecute`.
 */
export const PREPARE_EXECUTOR: unique symbol = Symbol.for('graphql-redis-pubsub/prepare-executor/1');

/** An executor that can be prepared. It doesn't change the documents that it is given. */
export interface PreparableExecutor {
  /** Returns the executor for one subscription's events, or `undefined` to leave them to the server's own. */
  [PREPARE_EXECUTOR](args: ExecutionArgs): Execute | undefined;
}

/** Whether an executor can be prepared. */
export function isPreparable(execute: Execute): execute is Execute & PreparableExecutor {
  return PREPARE_EXECUTOR in execute;
}
