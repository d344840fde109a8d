import { isThenable } from '../util/promises';

/** A value, or a promise of one. It is `undefined` if nothing was executed. */
export type Eventually<Value> = Value | undefined | PromiseLike<Value | undefined>;

/** Passes a value on to `proceed`, at once unless it is promised. */
export function whenDone<Value, Next>(
  outcome: Eventually<Value>,
  proceed: (value: Value | undefined) => Eventually<Next>,
): Eventually<Next> {
  return isThenable(outcome) ? (outcome as PromiseLike<Value | undefined>).then(proceed) : proceed(outcome);
}
