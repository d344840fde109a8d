import type { Body } from '../../core/delivery';
import { noop } from '../../util/promises';
import type { CacheFormat } from './format';

/** What came of loading one key. */
export interface KeyOutcome {
  /** The value's stored form. An error has none, and neither has a value that can't be serialized. */
  readonly encoded: Body | undefined;
  /** Gives the value. If it has a stored form, no two calls give the same object. */
  take(): unknown;
}

/** An outcome, or the promise of one for a key whose value the batch function has only promised. It never rejects. */
export type EventualOutcome = KeyOutcome | Promise<KeyOutcome>;

/** Outcomes by the names of their entries. */
export type Outcomes = Map<string, EventualOutcome>;

/** Makes the outcome for an encoded value. It decodes the value at once, so that it throws if that fails. */
export function decoded(encoded: Body, format: CacheFormat): KeyOutcome {
  const copies = [format.decode(encoded)];
  return { encoded, take: () => (copies.length > 0 ? copies.pop() : format.decode(encoded)) };
}

/** Makes the outcome for what can't be copied. It belongs to the caller whose batch function gave it. */
export function uncopied(value: unknown): KeyOutcome {
  return { encoded: undefined, take: () => value };
}

/** Waits for the outcomes that are only promised. */
export function allOf(outcomes: Outcomes): Promise<KeyOutcome[]> {
  return Promise.all(Array.from(outcomes.values(), (outcome) => Promise.resolve(outcome)));
}

/** Gives what DataLoader expects in a batch's list: a value, an `Error`, or a promise that resolves or rejects. */
export function valueOf(outcome: EventualOutcome): unknown {
  if (!(outcome instanceof Promise)) return outcome.take();
  const promise = outcome.then((settled) => {
    const value = settled.take();
    if (value instanceof Error) throw value;
    return value;
  });
  promise.catch(noop);
  return promise;
}
