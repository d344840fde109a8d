import type { EngineTracer } from '../core/tracing';
import { type AsyncContext, captureContext, withoutContext } from '../util/async-context';

/**
 * Gives the async context in which to send a script whose arguments hold the application's data. OpenTelemetry's Redis
 * instrumentations record every argument of a script, so an engine with a tracer has them make no span of it.
 */
export function scriptContext(
  tracer: EngineTracer | undefined,
  caller?: AsyncContext,
): AsyncContext | undefined {
  if (!tracer) return caller;
  const capture = (): AsyncContext => tracer.withoutSpans(captureContext);
  return caller ? caller.runInAsyncScope(capture) : withoutContext(capture);
}
