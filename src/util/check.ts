import { quote } from './quote';

/** What an option must be, and how to say so. */
export interface Rule {
  expected: string;
  test(value: unknown): boolean;
}

/** The longest delay that `setTimeout` takes. */
const LONGEST_DELAY = 2 ** 31 - 1;

/** Any function. */
export const aFunction: Rule = { expected: 'a function', test: (value) => typeof value === 'function' };

/** Any string. */
export const aString: Rule = { expected: 'a string', test: (value) => typeof value === 'string' };

/** `true` or `false`. */
export const aBoolean: Rule = { expected: 'true or false', test: (value) => typeof value === 'boolean' };

/** Any object but `null`. */
export const anObject: Rule = { expected: 'an object', test: isObject };

/** A count or size that may be unbounded. */
export const aLimit: Rule = {
  expected: 'a positive integer or Infinity',
  test: (value) => value === Infinity || (Number.isInteger(value) && (value as number) > 0),
};

/** A count that has a bound. */
export const aCount: Rule = {
  expected: 'a positive integer',
  test: (value) => Number.isSafeInteger(value) && (value as number) > 0,
};

/** A time after which Redis lets a key expire. */
export const aLifetime: Rule = { ...aCount, expected: 'a positive whole number of milliseconds' };

/** A time that a timer can wait. */
export const aDuration: Rule = {
  expected: `a number of milliseconds from 1 to ${LONGEST_DELAY}`,
  test: (value) => typeof value === 'number' && value >= 1 && value <= LONGEST_DELAY,
};

/** One of a few strings. */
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

/** The error for a programmer's mistake. It never shows what an object or a URL holds. */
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
