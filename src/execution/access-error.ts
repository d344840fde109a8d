import { GraphQLError } from 'graphql';
import { PubSubError, type PubSubErrorCode } from '../errors';
import { isObject } from '../util/check';

/** Executors and plugins each wrap an error once, so a longer chain is a cycle. */
const MAX_WRAPPERS = 8;

const GUARD_CODES = new Set<PubSubErrorCode>(['REVOKED', 'EXPIRED', 'CHECK_FAILED']);

/** Finds the error of a guard in what was thrown, which a `GraphQLError` may have wrapped. */
export function findAccessError(thrown: unknown): PubSubError | undefined {
  const error = findPubSubError(thrown);
  return error && GUARD_CODES.has(error.code) ? error : undefined;
}

/** Finds any error of ours in what was thrown. */
export function findPubSubError(thrown: unknown): PubSubError | undefined {
  let error = thrown;
  for (let depth = 0; depth <= MAX_WRAPPERS && isObject(error); depth++) {
    if (error instanceof PubSubError) return error;
    error = error.originalError;
  }
  return undefined;
}

/** Yoga and Envelop mask an error that has an `originalError`, so ours are made again without one. */
export function unmask<Thrown>(thrown: Thrown): Thrown | GraphQLError {
  const error = findPubSubError(thrown);
  if (!error) return thrown;
  const { nodes, path } = thrown as Partial<GraphQLError>;
  return new GraphQLError(error.message, { nodes, path, extensions: { code: error.code } });
}
