import { PubSubError } from '../errors';
import { isObject } from '../util/check';

/** Executors and plugins each wrap an error once, so a longer chain is a cycle. */
const MAX_WRAPPERS = 8;

/** Finds the `REVOKED` or `EXPIRED` of a guard in what was thrown, which a `GraphQLError` may have wrapped. */
export function findAccessError(thrown: unknown): PubSubError | undefined {
  let error = thrown;
  for (let depth = 0; depth <= MAX_WRAPPERS && isObject(error); depth++) {
    if (error instanceof PubSubError)
      return error.code === 'REVOKED' || error.code === 'EXPIRED' ? error : undefined;
    error = error.originalError;
  }
  return undefined;
}
