import { quote } from './quote';

/** A test for a value, with the words that describe a valid value in an error message. */
export interface Rule {
  expected: string;
  test(value: unknown): boolean;
}

/** The longest delay that `setTimeout` takes. */
export const MAX_TIMER_DELAY_MS = 2 ** 31 - 1;

/** Accepts any function. */
export const aFunction: Rule = { expected: 'a function', test: (value) => typeof value === 'function' };

/** Accepts any string. */
export const aString: Rule = { expected: 'a string', test: (value) => typeof value === 'string' };

/** `true` or `false`. */
export const aBoolean: Rule = { expected: 'true or false', test: (value) => typeof value === 'boolean' };

/** Accepts any object except `null`. */
export const anObject: Rule = { expected: 'an object', test: isObject };

/** Accepts a positive integer, or `Infinity` for no limit. */
export const aLimit: Rule = {
  expected: 'a positive integer or Infinity',
  test: (value) => value === Infinity || (Number.isInteger(value) && (value as number) > 0),
};

/** Accepts a positive integer. */
export const aCount: Rule = {
  expected: 'a positive integer',
  test: (value) => Number.isSafeInteger(value) && (value as number) > 0,
};

/** Accepts a time to live, in whole milliseconds. */
export const aLifetime: Rule = { ...aCount, expected: 'a positive whole number of milliseconds' };

/** Accepts a number of milliseconds that a timer can wait. */
export const aDuration: Rule = {
  expected: `a number of milliseconds from 1 to ${MAX_TIMER_DELAY_MS}`,
  test: (value) => typeof value === 'number' && value >= 1 && value <= MAX_TIMER_DELAY_MS,
};

/** Makes a rule that accepts only the given strings. */
export function oneOf(...choices: string[]): Rule {
  return {
    expected: choices.map((choice) => `'${choice}'`).join(' or '),
    test: (value) => choices.includes(value as string),
  };
}

/** Whether a value is an object, and not `null`. */
export function isObject(value: unknown): value is Record<PropertyKey, unknown> {
  return typeof value === 'object' && value !== null;
}

/**
 * Makes the `TypeError` for a wrong argument. It never shows the contents of an object or a URL, which may be secret.
 */
export function misuse(name: string, expected: string, value: unknown): TypeError {
  return new TypeError(`${name} must be ${expected}, but got ${describe(value)}`);
}

/** Throws unless `value` meets the rule. */
export function check(name: string, value: unknown, rule: Rule): void {
  if (!rule.test(value)) throw misuse(name, rule.expected, value);
}

/** Checks the options that are set. `null` counts as unset, and keys without a rule are left alone. */
export function checkOptions(options: object, rules: Record<string, Rule>): void {
  for (const name in rules) {
    const value = (options as Record<string, unknown>)[name];
    if (value != null) check(name, value, rules[name]!);
  }
}

function describe(value: unknown): string {
  if (typeof value === 'string') return /^[\w .-]{0,24}$/.test(value) ? quote(value) : 'a string';
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  if (value instanceof Promise) return 'a promise';
  return isObject(value) ? 'an object' : String(value);
}

/** Whether a value is made by an object literal, even in a test runner's sandbox with its own `Object.prototype`. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (!isObject(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}
