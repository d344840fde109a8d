import type { GuardOptions } from '../../pubsub-async-iterator';
import { readTags } from '../../tags/read-tags';
import { aDuration, aFunction, anObject, check, misuse } from '../../util/check';
import { quote } from '../../util/quote';

/** `GuardOptions`, checked and in one form. */
interface GuardSettings {
  readonly tags: readonly string[];
  readonly check: (() => unknown) | undefined;
  readonly recheckEvery: number;
  readonly expiresAt: number;
}

/** The keys that a guard may have. */
export const GUARD_KEYS = ['tags', 'check', 'recheckEvery', 'expiresAt'];

const DEFAULT_RECHECK_MS = 300_000;
/** As milliseconds this is in 1973, and as seconds it is in the year 5138. */
const SECONDS_BELOW = 1e11;

/**
 * Throws a `TypeError` if anything is wrong. That includes a key that is misspelt or has no value, as when a property
 * of the user is missing, because either would let the subscription run with less protection than was meant.
 */
export function readGuardOptions(options: GuardOptions): GuardSettings {
  if (Array.isArray(options) || options instanceof Promise) throw misuse('A guard', 'an object', options);
  check('A guard', options, anObject);
  const unknown = Object.keys(options).find((key) => !GUARD_KEYS.includes(key));
  if (unknown !== undefined)
    throw new TypeError(`A guard takes tags, check, recheckEvery and expiresAt, but got ${quote(unknown)}`);
  const tags = 'tags' in options ? readTags(options.tags) : [];
  const expiresAt = 'expiresAt' in options ? readExpiry(options.expiresAt) : Infinity;
  if ('check' in options) check("A guard's check", options.check, aFunction);
  else if ('recheckEvery' in options) throw new TypeError("A guard's recheckEvery needs a check");
  else if (tags.length === 0 && !('expiresAt' in options))
    throw new TypeError('A guard needs a tag, a check or expiresAt, but got none');
  if ('recheckEvery' in options && options.recheckEvery !== Infinity && !aDuration.test(options.recheckEvery))
    throw misuse('recheckEvery', `Infinity or ${aDuration.expected}`, options.recheckEvery);
  return { tags, check: options.check, recheckEvery: options.recheckEvery ?? DEFAULT_RECHECK_MS, expiresAt };
}

function readExpiry(given: unknown): number {
  // This doesn't use `instanceof`, because a test's `Date` may be a fake or come from another realm.
  const isDate = typeof (given as Partial<Date> | null | undefined)?.getTime === 'function';
  const time = isDate ? (given as Date).getTime() : given;
  if (typeof time !== 'number' || Number.isNaN(time))
    throw misuse('expiresAt', 'a valid Date or milliseconds since 1970, or Infinity for never', time);
  // A faked clock may start at 0, and then small numbers are right.
  if (!isDate && time < SECONDS_BELOW && Date.now() >= SECONDS_BELOW) {
    throw new TypeError(
      `expiresAt must be milliseconds since 1970, but ${time} looks like seconds. Multiply it by 1000`,
    );
  }
  return time;
}
