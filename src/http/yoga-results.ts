// What must happen to a subscription's results before Yoga masks their errors, and before they are sent.
import { type ExecutionResult, GraphQLError } from 'graphql';
import { unmask } from '../execution/access-error';
import type { OperationOutcome } from '../server/options';
import { isAsyncIterable } from '../util/promises';

interface SubscribeResultEvent {
  result: OperationOutcome;
  setResult: (result: ExecutionResult) => void;
}

const FOR_EACH_RESULT = { onNext: unmaskResult };

/** The hooks of Envelop that keep our errors from being masked. Their messages are written for clients. */
export const UNMASKING = {
  onSubscribeResult: (event: SubscribeResultEvent) =>
    isAsyncIterable(event.result) ? FOR_EACH_RESULT : unmaskResult(event),
  onSubscribeError: ({ error, setError }: { error: unknown; setError: (error: unknown) => void }): void =>
    setError(unmask(error)),
};

function unmaskResult({ result, setResult }: SubscribeResultEvent): void {
  const { errors } = result as ExecutionResult;
  if (errors) setResult({ ...result, errors: errors.map(unmask) });
}

/** Whether a plugin or resolver has chosen the status or headers of a refusal, which only Yoga's own response has. */
export function asksForStatus({ errors = [], extensions }: ExecutionResult): boolean {
  return extensions?.http !== undefined || errors.some((error) => error.extensions?.http !== undefined);
}

/** Leaves out the `extensions` that Yoga keeps to itself. It isn't a generator, which can't be ended while it waits. */
export function withoutInternals(outcome: OperationOutcome): OperationOutcome {
  if (!isAsyncIterable(outcome)) return cleanResult(outcome);
  const results = outcome[Symbol.asyncIterator]();
  const cleaned: AsyncIterableIterator<ExecutionResult> = {
    next: () => results.next().then(cleanStep),
    return: async () => (await results.return?.()) ?? { done: true, value: undefined },
    [Symbol.asyncIterator]: () => cleaned,
  };
  return cleaned;
}

function cleanStep(step: IteratorResult<ExecutionResult>): IteratorResult<ExecutionResult> {
  return step.done ? step : { done: false, value: cleanResult(step.value) };
}

function cleanResult(result: ExecutionResult): ExecutionResult {
  if (!result.errors && !result.extensions?.http) return result;
  return {
    ...result,
    errors: result.errors?.map(cleanError),
    extensions: cleanExtensions(result.extensions),
  };
}

/** A plugin's error, or what `maskError` gives, need not be a `GraphQLError`. */
function cleanError(error: GraphQLError): GraphQLError {
  const { message, locations, path, extensions } = error;
  const given =
    typeof error.toJSON === 'function' ? error.toJSON() : { message, locations, path, extensions };
  const json = { ...given, extensions: cleanExtensions(given.extensions, 'unexpected') };
  return Object.assign(new GraphQLError(message), { toJSON: () => json });
}

function cleanExtensions(extensions: object = {}, more?: string): Record<string, unknown> | undefined {
  const kept = Object.entries(extensions).filter(([name]) => name !== 'http' && name !== more);
  return kept.length > 0 ? Object.fromEntries(kept) : undefined;
}
