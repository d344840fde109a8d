// What `where` compares, in the form that both its predicate and a route's index read.
import { isObject } from '../util/check';

/** A value in the form in which it is compared. A number has become its string, so that `7` equals `'7'`. */
export type Term = string | boolean | null;

/** One term, or a set of them, any of which may match. Most conditions have one, and a set is much larger. */
export type Terms = Term | ReadonlySet<Term>;

/** One key of a `where`. */
export interface MatchField {
  /** The dotted path as it was written. */
  readonly key: string;
  readonly path: readonly string[];
}

/** A key, and the values that it accepts. */
export interface Condition extends MatchField {
  readonly terms: Terms;
}

/** Conditions that must all hold, sorted by key. */
export type Match = readonly Condition[];

/**
 * The key under which a predicate offers a `Match`, and so promises to reject every payload that fails it. It is in
 * the global symbol registry, so that an engine recognises the `where` of another installed copy of this package. A
 * change to the shape or meaning of a `Match` needs a new version in the key.
 */
const MATCH: unique symbol = Symbol.for('graphql-redis-pubsub/match/2');

const NO_TERMS: Terms = new Set();

/** The terms of the payload lists that the dispatch in progress has read, by the key that led to each. */
let listCache: Map<unknown[], Map<string, Terms>> | undefined;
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

/**
 * What a payload holds at the end of a path through its own properties. A missing property counts as `null`. A list on
 * the way stands for all of its items, unless the path names one by its index.
 */
export function termsAt(payload: unknown, field: MatchField, from = 0): Terms {
  const { path } = field;
  let value = payload;
  for (let at = from; at < path.length; at++) {
    const name = path[at]!;
    if (isObject(value) && Object.hasOwn(value, name)) value = value[name];
    else return Array.isArray(value) && !/^\d+$/.test(name) ? termsOfList(value, field, at) : null;
  }
  if (Array.isArray(value)) return termsOfList(value, field, path.length);
  const term = toTerm(value ?? null);
  return term === undefined ? NO_TERMS : term;
}

/** Whether a payload meets every condition. */
export function matches(match: Match, payload: unknown): boolean {
  return match.every((condition) => shareTerm(condition.terms, termsAt(payload, condition)));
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

/** What the items of a list hold at the rest of a path. An item that is a list itself holds nothing. */
function termsOfList(list: unknown[], field: MatchField, from: number): Terms {
  const cached = listCache?.get(list)?.get(field.key);
  if (cached !== undefined) return cached;
  const terms = new Set<Term>();
  for (const item of list) {
    const found = Array.isArray(item) ? NO_TERMS : termsAt(item, field, from);
    if (!isSet(found)) terms.add(found);
    else for (const term of found) terms.add(term);
  }
  if (cachesLists) {
    listCache ??= new Map();
    listCache.set(list, (listCache.get(list) ?? new Map<string, Terms>()).set(field.key, terms));
  }
  return terms;
}

function shareTerm(a: Terms, b: Terms): boolean {
  if (!isSet(a)) return isSet(b) ? b.has(a) : a === b;
  if (!isSet(b)) return a.has(b);
  if (a.size > b.size) return shareTerm(b, a);
  for (const term of a) if (b.has(term)) return true;
  return false;
}
