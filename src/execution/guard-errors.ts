// A guard ends its iterator with an error. Some servers mask any error of a stream, or answer it by dropping the
// connection, so the client learns no reason. For them, the guard's error becomes the stream's last result.
// So does `STREAM_IDLE`, which is as much a planned end of one operation.
import type { ExecutionArgs, ExecutionResult, GraphQLError } from 'graphql';
import { aFunction, check } from '../util/check';
import { isAsyncIterable } from '../util/promises';
import { findAccessError, findPubSubError, unmask } from './access-error';
import { createSubscribe } from './create-subscribe';
import { type ResultIterator, streamOf } from './result-iterator';

type Step = IteratorResult<ExecutionResult, void>;
type SubscribeResult = AsyncIterable<ExecutionResult> | ExecutionResult;

/** The hooks that this plugin implements. The type is assignable to `Plugin` of Yoga and of Envelop. */
export interface GuardErrorsPlugin {
  onSubscribe(): {
    onSubscribeResult(payload: { result: unknown; setResult: (result: never) => void }): void;
  };
}

/**
 * Wraps a `subscribe` function, by default that of `createSubscribe()`, so that the error of a guard reaches the client
 * as a last result with `errors`. Use it with graphql-sse, and with the server of graphql-ws 5.
 */
export function withGuardErrors(
  subscribe: (args: ExecutionArgs) => SubscribeResult | PromiseLike<SubscribeResult> = createSubscribe(),
): (args: ExecutionArgs) => Promise<AsyncGenerator<ExecutionResult, void, void> | ExecutionResult> {
  check('The argument of withGuardErrors', subscribe, aFunction);
  return async (args) => exposeGuardErrors(await subscribe(args));
}

/** Does what `withGuardErrors` does, as a plugin for GraphQL Yoga and Envelop. A guard's errors aren't masked. */
export function useGuardErrors(): GuardErrorsPlugin {
  return {
    onSubscribe: () => ({
      onSubscribeResult: ({ result, setResult }) =>
        setResult(exposeGuardErrors(result as SubscribeResult) as never),
    }),
  };
}

function exposeGuardErrors(outcome: SubscribeResult): GuardedResults | ResultIterator | ExecutionResult {
  if (isAsyncIterable(outcome)) {
    const stream = streamOf(outcome);
    if (!stream) return new GuardedResults(outcome[Symbol.asyncIterator]());
    stream.lastResultFor = toLastResult;
    return outcome as ResultIterator;
  }
  // A resolver that awaits `ready()` throws the guard's error itself.
  if (!outcome.errors?.some(findAccessError)) return outcome;
  return { ...outcome, errors: outcome.errors.map((error) => (isPlannedEnd(error) ? unmask(error) : error)) };
}

function toLastResult(thrown: unknown): ExecutionResult | undefined {
  return isPlannedEnd(thrown) ? { errors: [unmask(thrown) as GraphQLError] } : undefined;
}

function isPlannedEnd(thrown: unknown): boolean {
  return findPubSubError(thrown)?.code === 'STREAM_IDLE' || findAccessError(thrown) !== undefined;
}

/**
 * Passes on the results of another `subscribe`. It isn't a generator, which can't be ended while it waits. Its methods work
 * unbound, as those of graphql's results do.
 */
class GuardedResults implements AsyncGenerator<ExecutionResult, void, void> {
  private hasEnded = false;

  constructor(private readonly results: AsyncIterator<ExecutionResult>) {}

  [Symbol.asyncIterator](): this {
    return this;
  }

  next = async (): Promise<Step> => {
    if (this.hasEnded) return { value: undefined, done: true };
    try {
      return await this.results.next();
    } catch (thrown) {
      const value = toLastResult(thrown);
      if (!value) throw thrown;
      this.hasEnded = true;
      return { value, done: false };
    }
  };

  return = async (): Promise<Step> => {
    this.hasEnded = true;
    await this.results.return?.();
    return { value: undefined, done: true };
  };

  throw = async (error: unknown): Promise<never> => {
    await this.return();
    throw error;
  };
}
