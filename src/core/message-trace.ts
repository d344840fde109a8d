// Leads from a value that an iterator has yielded to the span of the message that brought it.
import { isObject } from '../util/check';
import { processWide } from '../util/process-wide';
import type { Delivery } from './delivery';
import { deliveryOf } from './message-identity';
import type { MessageTrace } from './tracing';

/** One installed copy of the package may trace a message that another one executes. */
const registry = processWide('message-trace/1', () => ({
  inUse: false,
  /** The traces of values that stand in for a payload, such as the results of `map`. */
  ofReplacements: new WeakMap<object, MessageTrace>(),
}));

/** Notes that some engine in this process traces its messages. */
export function markTracingInUse(): void {
  registry.inUse = true;
}

/** Whether any engine in this process has been given `tracing`. */
export function isTracingInUse(): boolean {
  return registry.inUse;
}

/** Lets `traceOf` find a message's trace from a value that is yielded in place of its payload. */
export function passTraceTo(value: unknown, { trace, payload }: Delivery): void {
  if (trace !== undefined && value !== payload && isObject(value)) registry.ofReplacements.set(value, trace);
}

/** The trace of the message that brought this value, if the value is an object. */
export function traceOf(value: unknown): MessageTrace | undefined {
  if (!registry.inUse || !isObject(value)) return undefined;
  return registry.ofReplacements.get(value) ?? deliveryOf(value)?.trace;
}
