import type { GraphQLError, ResponsePath } from 'graphql';
import { OMITS_ERRORS_BENEATH_NULL } from './graphql-version';

/** The errors of one execution's result. */
export class FieldErrors {
  readonly list: GraphQLError[] = [];
  /** The places that an error has made `null`. The root is `undefined`. */
  private readonly nulled = new Set<ResponsePath | undefined>();

  add(error: GraphQLError, path: ResponsePath | undefined): void {
    if (OMITS_ERRORS_BENEATH_NULL && this.isRemoved(path)) return;
    this.nulled.add(path);
    this.list.push(error);
  }

  private isRemoved(path: ResponsePath | undefined): boolean {
    return this.nulled.has(path) || (path !== undefined && this.isRemoved(path.prev));
  }
}
