// A server may give one context object to many operations, as graphql-ws does if its `context` isn't a function. What
// belongs to one request is therefore kept under a token, which is replaced when another operation starts.
import { isObject } from './check';
import { processWide } from './process-wide';

/** Stands for one request. */
interface RequestToken {
  readonly isContextReused: boolean;
  /** How many tokens were made before this one. */
  readonly serial: number;
}

const state = processWide('request-identity/2', () => ({
  tokens: new WeakMap<object, RequestToken>(),
  count: 0,
}));

/** Returns an object that stands for the latest request that has this context. */
export function requestOf(context: object): RequestToken {
  return state.tokens.get(context) ?? issueToken(context, false);
}

/** Returns a mark of the present, for `startRequest`. */
export function markRequests(): number {
  return state.count;
}

/**
 * Says that a new operation starts with this context. A request that began after `mark` is taken for its own, because
 * the function that makes a context may use it.
 */
export function startRequest(context: unknown, mark = state.count): void {
  if (isObject(context) && (state.tokens.get(context)?.serial ?? mark) < mark) issueToken(context, true);
}

function issueToken(context: object, isContextReused: boolean): RequestToken {
  const token = { isContextReused, serial: state.count++ };
  state.tokens.set(context, token);
  return token;
}
