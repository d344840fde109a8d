import * as graphql from 'graphql';
import type { ExecutionArgs, ExecutionResult, GraphQLError } from 'graphql';
import { isAsyncIterable } from '../util/promises';
import { eventArgs } from './event-args';
import { GroupMember } from './group-member';
import { type EventExecutor, GroupRegistry } from './group-registry';
import type { SharedExecutionOptions } from './options';
import { createResultStream } from './result-stream';

/** The functions of graphql 17, which validates a subscription's arguments once and passes the result to each step. */
interface GraphQL17 {
  validateSubscriptionArgs(args: ExecutionArgs): readonly GraphQLError[] | ValidatedArgs;
  createSourceEventStream(validated: ValidatedArgs): SourceOrErrors | Promise<SourceOrErrors>;
  executeSubscriptionEvent(validated: ValidatedArgs): ExecutionResult | Promise<ExecutionResult>;
}

type ValidatedArgs = {
  schema: unknown;
  rootValue: unknown;
  contextValue: unknown;
  externalAbortSignal?: AbortSignal;
};
type SourceOrErrors = AsyncIterable<unknown> | ExecutionResult;

/**
 * Creates a replacement for graphql's `subscribe` that executes an event once for all subscribers with the same
 * operation, variables and scope. Each subscriber still runs its own `subscribe` resolver, and gets its own result
 * object.
 */
export function createSubscribe<Context = Record<string, unknown>>(
  options: SharedExecutionOptions<Context> = {},
): (args: ExecutionArgs) => Promise<AsyncGenerator<ExecutionResult, void, void> | ExecutionResult> {
  const registry = new GroupRegistry(options);
  const openSource = graphql.versionInfo.major >= 17 ? openSourceV17 : openSourceV16;
  return async (args) => {
    if (registry.isPassThrough) return graphql.subscribe(args);
    const [source, executeEvent] = await openSource(args);
    if (!isAsyncIterable(source)) return source;
    const { abortSignal: signal } = args as { abortSignal?: AbortSignal };
    return createResultStream(source, () => new GroupMember(registry, args, executeEvent!), { signal });
  };
}

async function openSourceV16(args: ExecutionArgs): Promise<[SourceOrErrors, EventExecutor?]> {
  const source = await (graphql.createSourceEventStream as (args: ExecutionArgs) => Promise<SourceOrErrors>)(
    args,
  );
  return [source, (payload, context) => graphql.execute(eventArgs(args, payload, context, false))];
}

async function openSourceV17(args: ExecutionArgs): Promise<[SourceOrErrors, EventExecutor?]> {
  const api = graphql as unknown as GraphQL17;
  const validated = api.validateSubscriptionArgs(args);
  if (!('schema' in validated)) return [{ errors: validated }];
  const executeEvent: EventExecutor = (rootValue, contextValue, detached) => {
    const externalAbortSignal = detached ? undefined : validated.externalAbortSignal;
    return api.executeSubscriptionEvent({ ...validated, rootValue, contextValue, externalAbortSignal });
  };
  return [await api.createSourceEventStream(validated), executeEvent];
}
