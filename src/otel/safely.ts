// Samplers, span processors and context managers are the application's code. Whatever they throw must not reach a
// publish or a delivery.
import { type Context, context, diag } from '@opentelemetry/api';

/** Logs a failure where OpenTelemetry logs its own. An `error` event could lead to another publish, and so loop. */
export function logFailure(error: unknown): void {
  try {
    diag.error('graphql-redis-pubsub: tracing failed', error);
  } catch {
    // The logger was the last place to report to.
  }
}

/** Calls `task`, and gives `undefined` if it throws. */
export function safely<Result>(task: () => Result): Result | undefined {
  try {
    return task();
  } catch (error) {
    logFailure(error);
    return undefined;
  }
}

/** Calls `task` exactly once, if possible in the context that `derive` makes. It throws only what `task` throws. */
export function runInContext<Result>(derive: (active: Context) => Context, task: () => Result): Result {
  let outcome: { result: Result } | { error: unknown } | undefined;
  const call = (): void => {
    try {
      outcome ??= { result: task() };
    } catch (error) {
      outcome = { error };
    }
  };
  safely(() => context.with(derive(context.active()), call));
  call();
  if ('error' in outcome!) throw outcome.error;
  return outcome!.result;
}
