import { type ExecutionArgs, GraphQLError } from 'graphql';
import { graphqlOf } from '../execution/graphql-of';
import { isReadOnly, markReadOnly } from '../execution/prepared-operation';
import type { LiveHost } from './live-option';
import type { Operation } from './operation';
import type { OperationRequest } from './options';

const NO_OPTION = 'A query with @live needs the "live" option of the server';

/**
 * Returns what starts a live query. Without the `live` option it returns `undefined` if the application's own `execute`
 * may know the directive, and otherwise answers with an error. `hasOwnContext` says that `onSubscribe` has made the context.
 */
export function liveExecutorFor(
  operation: Operation,
  request: OperationRequest,
  args: ExecutionArgs,
  hasOwnContext: boolean,
): ((args: ExecutionArgs) => unknown) | undefined {
  const { id, session } = operation;
  const { startLive, execute, context, onSubscribe } = session.host.settings;
  if (!startLive && execute && execute !== graphqlOf(args.schema).execute) return undefined;
  if (!startLive) return () => ({ errors: [new GraphQLError(NO_OPTION)] });

  async function contextFromOnSubscribe(): Promise<unknown> {
    const answer = await onSubscribe!(session.ctx, id, request);
    if (Array.isArray(answer)) throw answer[0];
    return (answer as ExecutionArgs).contextValue;
  }

  const host: LiveHost = {
    execute: (given) => graphqlOf(given.schema).execute(given),
    retain: (bytes) => operation.retain(bytes),
    createContext: hasOwnContext
      ? contextFromOnSubscribe
      : (): unknown => (typeof context === 'function' ? context(session.ctx, id, request, args) : context),
  };
  const executor = (given: ExecutionArgs): unknown => startLive(given, host);
  return isReadOnly(startLive) ? markReadOnly(executor) : executor;
}
