import type { MessageMeta } from '../core/delivery';
import { type Condition, type Match, matches, type Term, type Terms, toTerm, withMatch } from '../core/match';
import { aFunction, check, isPlainObject, misuse } from '../util/check';
import { quote } from '../util/quote';

const MAX_LIST_LENGTH = 10_000;

/** A value that `where` can compare. */
export type WhereValue = string | number | boolean | null;

/* oxlint-disable typescript/no-explicit-any -- an untyped `withFilter` or `asyncIterableIterator` has `any` payloads */

/** Where a `withFilter` names no type for its optional payload, all that the compiler infers is `undefined`. */
type Payload<T> = [T] extends [undefined] ? any : T;

type OneOrMany<Value> = Value | readonly Value[];

/** The values that can equal a property of this type. A number and its string are equal. */
type Comparable<Property> = unknown extends Property
  ? WhereValue
  : Property extends number
    ? Property | (number extends Property ? string : `${Property}`)
    : Property extends string
      ? Property | (string extends Property ? number : never)
      : Extract<Property, boolean>;

/** A pair of a dotted path and its values, for each property of `T` and of the objects within it. */
type PathsOf<T, Prefix extends string, Depth extends unknown[]> = T extends object
  ? {
      [Key in keyof T & (string | number)]: PathsAt<T[Key], `${Prefix}${Key}`, [...Depth, Key]>;
    }[keyof T & (string | number)]
  : never;

/** The pairs for one property. */
type PathsAt<Property, Path extends string, Depth extends unknown[]> = unknown extends Property
  ? [Path, WhereValue] | [`${Path}.${string}`, WhereValue]
  : Property extends readonly (infer Item)[]
    ? [Path, Comparable<Item>] | PathsBelow<Exclude<Item, readonly unknown[]>, Path, Depth>
    : Property extends WhereValue | undefined
      ? [Path, Comparable<Property>]
      : Property extends (...args: never) => unknown
        ? never
        : [Path, null] | PathsBelow<Property, Path, Depth>;

/** The pairs within an object. Past four names any path is allowed, because a payload's type may be recursive. */
type PathsBelow<T, Path extends string, Depth extends unknown[]> = T extends object
  ? Depth['length'] extends 4
    ? [`${Path}.${string}`, WhereValue]
    : PathsOf<T, `${Path}.`, Depth>
  : never;

type PairsToMatch<Pairs extends [string, unknown]> = [Pairs] extends [never]
  ? Record<string, never>
  : { readonly [Pair in Pairs as Pair[0]]?: OneOrMany<Pair[1] | null> };

/** The first argument of `where`, for payloads of type `T`: dotted paths, each with a value or a list of values. */
export type WhereMatch<T = unknown> =
  unknown extends Payload<T>
    ? { readonly [path: string]: OneOrMany<WhereValue> }
    : PairsToMatch<Extract<PathsOf<T, '', []>, [string, unknown]>>;

/**
 * Makes a predicate that passes the payloads in which every key of `match` has the given value, or one of the values
 * in a list. As an iterator's `filter` it is indexed, so an event costs nothing for the subscribers that it doesn't
 * match. Anywhere else it is an ordinary function.
 *
 * A key is a dotted path through own properties. A missing property counts as `null`, and a number equals its string.
 * If the payload holds a list anywhere on the path, any of its items may match. `predicate` runs on what matched,
 * and has the last word. It throws a `TypeError` if a value is `undefined`, so that a missing id never matches everything.
 *
 * @example
 * pubsub.asyncIterator('issue.updated', { filter: where({ projectId, 'assignee.id': [me, null] }) });
 */
export function where<T = any, Verdict = boolean>(
  match: NoInfer<WhereMatch<T>>,
  predicate?: (payload: Payload<T>, meta: MessageMeta) => Verdict,
): (payload?: T, meta?: unknown) => NoInfer<Verdict> | boolean {
  const conditions = readMatch(match);
  if (predicate != null) check('The predicate of where', predicate, aFunction);
  return withMatch(
    (payload?: T, meta?: unknown) =>
      matches(conditions, payload) &&
      (predicate ? predicate(payload as Payload<T>, meta as MessageMeta) : true),
    conditions,
  );
}

/* oxlint-enable typescript/no-explicit-any */

/** Checks and copies the caller's object. The keys are sorted so that the index treats every order of them alike. */
function readMatch(match: unknown): Match {
  // A promise, a `Map` or an instance with getters has no keys of its own, and so would match everything.
  if (!isPlainObject(match)) throw misuse('The match of where', 'a plain object', match);
  return Object.keys(match)
    .sort()
    .map((key): Condition => ({ key, path: key.split('.'), terms: readTerms(key, match[key]) }));
}

function readTerms(key: string, value: unknown): Terms {
  if (!Array.isArray(value)) return readTerm(key, value, 'The value');
  if (value.length > MAX_LIST_LENGTH)
    throw misuse(`The length of ${quote(key)} in where`, `at most ${MAX_LIST_LENGTH}`, value.length);
  const terms = new Set<Term>();
  for (const item of value) terms.add(readTerm(key, item, 'Each item'));
  return terms.size === 1 ? [...terms][0]! : terms;
}

function readTerm(key: string, value: unknown, subject: string): Term {
  const term = toTerm(value);
  if (term !== undefined) return term;
  const name = `${subject} of ${quote(key)} in where`;
  const expected = 'a string, a finite number, a boolean or null';
  // `misuse` would print a bigint as its digits, which look like a valid number.
  if (typeof value === 'bigint') throw new TypeError(`${name} must be ${expected}, but got a bigint`);
  throw misuse(name, expected, value);
}
