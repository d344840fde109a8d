// What `where` compares, in the form that both its predicate and a route's index read.
import { isObject } from '../util/check';

/** A value in the form in which it is compared. A number has become its string, so that `7` equals `'7'`. */
export type Term = string | boolean | null;

/** One term, or a set of them, any of which may match. Most conditions have one, and a set is much larger. */
export type Terms = Term | ReadonlySet<Term>;

/** One key of a `where`, and the values that it accepts. */
export interface Condition {
  /** The dotted path as it was written. */
  readonly key: string;
  readonly path: readonly string[];
  readonly terms: Terms;
}

/** Conditions that must all hold, sorted by key. */
export type Match = readonly Condition[];

/**
 * The key under which a predicate offers a `Match`, and so promises to reject every payload that fails it. It is in
 * the global symbol registry, so that an engine recognises the `where` of another installed copy of this package. A
 * change to the shape or meaning of a `Match` needs a new version in the key.
 */
const MATCH: unique symbol = Symbol.for('graphql-redis-pubsub/match/1');

const NO_TERMS: Terms = new Set();

/** The terms of the payload lists that the dispatch in progress has read. */
let listCache: Map<unknown[], Terms> | undefined;
let cachesLists = false;

/** The match that a predicate offers, if any. */
export function matchOf(predicate: object | undefined): Match | undefined {
  return (predicate as { [MATCH]?: Match } | undefined)?.[MATCH];
}

/** Whether a value is a predicate that `where` has made. */
export function isWhere(value: unknown): boolean {
  return typeof value === 'function' && matchOf(value) !== undefined;
}

/** Makes a predicate offer a match, if there is one. A wrapper that copies the predicate's properties doesn't get it. */
export function withMatch<Predicate extends object>(
  predicate: Predicate,
  match: Match | undefined,
): Predicate {
  return match ? Object.defineProperty(predicate, MATCH, { value: match }) : predicate;
}

/** The term for a value, or `undefined` if it is of a kind that can't be compared. */
export function toTerm(value: unknown): Term | undefined {
  if (typeof value === 'string' || typeof value === 'boolean' || value === null) return value;
  return typeof value === 'number' && Number.isFinite(value) ? String(value) : undefined;
}

/** Tells a set from a single term. It avoids `instanceof`, because the set may come from another realm. */
export function isSet(terms: Terms): terms is ReadonlySet<Term> {
  return typeof terms === 'object' && terms !== null;
}

/** What a payload holds at the end of a path through its own properties. A missing property counts as `null`. */
export function termsAt(payload: unknown, path: readonly string[]): Terms {
  let value = payload;
  for (const name of path) {
    if (!isObject(value) || !Object.hasOwn(value, name)) return null;
    value = value[name];
  }
  if (Array.isArray(value)) return termsOfList(value);
  const term = toTerm(value ?? null);
  return term === undefined ? NO_TERMS : term;
}

/** Whether a payload meets every condition. */
export function matches(match: Match, payload: unknown): boolean {
  return match.every(({ path, terms }) => overlap(terms, termsAt(payload, path)));
}

/**
 * Runs a dispatch, during which each list in the payload is read only once. Otherwise an event that names ten
 * thousand recipients would have its list read again by the predicate of each of them.
 */
export function readingListsOnce(dispatch: () => void): void {
  cachesLists = true;
  try {
    dispatch();
  } finally {
    cachesLists = false;
    listCache = undefined;
  }
}

function termsOfList(list: unknown[]): Terms {
  const cached = listCache?.get(list);
  if (cached !== undefined) return cached;
  const terms = new Set<Term>();
  for (const item of list) {
    const term = toTerm(item ?? null);
    if (term !== undefined) terms.add(term);
  }
  if (cachesLists) (listCache ??= new Map()).set(list, terms);
  return terms;
}

function overlap(a: Terms, b: Terms): boolean {
  if (!isSet(a)) return isSet(b) ? b.has(a) : a === b;
  if (!isSet(b)) return a.has(b);
  if (a.size > b.size) return overlap(b, a);
  for (const term of a) if (b.has(term)) return true;
  return false;
}
