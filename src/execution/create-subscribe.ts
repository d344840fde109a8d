import * as graphql from 'graphql';
import type { ExecutionArgs, ExecutionResult, GraphQLError } from 'graphql';
import { isAsyncIterable } from '../util/promises';
import type { SharedExecutionOptions } from './options';
import { streamOf } from './result-stream';
import { eventArgs, Member, type Run, Sharing } from './sharing';

/** What graphql 17 has in place of passing the same arguments to every step. */
interface GraphQL17 {
  validateSubscriptionArgs(args: ExecutionArgs): readonly GraphQLError[] | Validated;
  createSourceEventStream(validated: Validated): Source | Promise<Source>;
  executeSubscriptionEvent(validated: Validated): ExecutionResult | Promise<ExecutionResult>;
}

type Validated = {
  schema: unknown;
  rootValue: unknown;
  contextValue: unknown;
  externalAbortSignal?: AbortSignal;
};
type Source = AsyncIterable<unknown> | ExecutionResult;

/**
 * A replacement for graphql's `subscribe` that executes an event once for all subscribers with the same operation,
 * variables and scope. Each still runs its own `subscribe` resolver, and gets a result object of its own.
 */
export function createSubscribe<Context = Record<string, unknown>>(
  options: SharedExecutionOptions<Context> = {},
): (args: ExecutionArgs) => Promise<AsyncGenerator<ExecutionResult, void, void> | ExecutionResult> {
  const sharing = new Sharing(options);
  const open = graphql.versionInfo.major >= 17 ? open17 : open16;
  return async (args) => {
    if (sharing.idle) return graphql.subscribe(args);
    const [source, run] = await open(args);
    if (!isAsyncIterable(source)) return source;
    const { abortSignal: signal } = args as { abortSignal?: AbortSignal };
    return streamOf(source, () => new Member(sharing, args, run!), { signal });
  };
}

async function open16(args: ExecutionArgs): Promise<[Source, Run?]> {
  const source = await (graphql.createSourceEventStream as (args: ExecutionArgs) => Promise<Source>)(args);
  return [source, (payload, context) => graphql.execute(eventArgs(args, payload, context, false))];
}

async function open17(args: ExecutionArgs): Promise<[Source, Run?]> {
  const api = graphql as unknown as GraphQL17;
  const validated = api.validateSubscriptionArgs(args);
  if (!('schema' in validated)) return [{ errors: validated }];
  const run: Run = (rootValue, contextValue, detached) => {
    const externalAbortSignal = detached ? undefined : validated.externalAbortSignal;
    return api.executeSubscriptionEvent({ ...validated, rootValue, contextValue, externalAbortSignal });
  };
  return [await api.createSourceEventStream(validated), run];
}
