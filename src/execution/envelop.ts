// A plugin is given only the `subscribe` function of its host (Yoga or Envelop), which both opens the event source
// and executes its events. Sharing needs those two steps apart, yet the host's executor must still do them. So the
// plugin intercepts the schema's `subscribe` resolvers. It calls the host once to obtain the real source, and then
// once for each event, with a source that yields only that event.
import {
  defaultFieldResolver,
  type ExecutionArgs,
  type ExecutionResult,
  type GraphQLFieldResolver,
} from 'graphql';
import { addAbortTarget, removeAbortTarget } from '../util/abort';
import { isObject } from '../util/check';
import { processWide } from '../util/process-wide';
import { isAsyncIterable, noop } from '../util/promises';
import { eventArgs } from './event-args';
import { GroupMember } from './group-member';
import { type EventExecutor, type EventResult, GroupRegistry } from './group-registry';
import type { SharedExecutionOptions } from './options';
import { createResults } from './result-iterator';

type Subscribe = (args: ExecutionArgs) => unknown;
type HostArgs = ExecutionArgs & { signal?: AbortSignal };
type Resolver = GraphQLFieldResolver<unknown, unknown>;
/** Runs in place of a `subscribe` resolver. It can call the real resolver through `resolve`. */
type ResolverWrapper = (resolve: () => unknown) => unknown;

/** The hooks that this plugin implements. The type is assignable to `Plugin` of Yoga and of Envelop. */
export interface SharedExecutionPlugin {
  onSubscribe(payload: {
    subscribeFn: Subscribe;
    setSubscribeFn: (subscribe: (args: never) => unknown) => void;
  }): void;
}

/**
 * Does what `createSubscribe` does, as a plugin for GraphQL Yoga and Envelop. The host's own executor runs the
 * events.
 */
export function useSharedExecution<Context = Record<string, unknown>>(
  options: SharedExecutionOptions<Context> = {},
): SharedExecutionPlugin {
  const registry = new GroupRegistry(options);
  return {
    onSubscribe({ subscribeFn, setSubscribeFn }) {
      if (!registry.isPassThrough)
        setSubscribeFn((args: ExecutionArgs) => subscribeVia(registry, subscribeFn, args));
    },
  };
}

async function subscribeVia(registry: GroupRegistry, host: Subscribe, args: ExecutionArgs): Promise<unknown> {
  let source: AsyncIterable<unknown> | undefined;
  let endedEarly = false;
  let end = (): unknown => (endedEarly = true);
  let formattingError = false;
  let failSource: (error: unknown) => void = noop;
  // The host is given a placeholder source that yields no events. The host ends it when the request is aborted. When
  // the real source fails, the placeholder fails too, so that the host formats the error in its usual way.
  const failed = new Promise<never>((_, reject) => (failSource = reject));
  failed.catch(noop);
  const placeholder = iteratorOf(
    () => failed,
    () => end(),
  );

  let hostResponse: unknown;
  try {
    hostResponse = await callHost(host, args, async (resolve) => {
      const result = await resolve();
      if (!isAsyncIterable(result)) return result;
      source = result;
      return placeholder;
    });
  } finally {
    if (source && !isAsyncIterable(hostResponse)) closeSource(source).catch(noop);
  }
  // If no source was captured, the host's executor didn't call the schema's resolvers. A remote executor doesn't.
  if (!source || !isAsyncIterable(hostResponse)) return hostResponse;

  const hostResults = hostResponse[Symbol.asyncIterator]();
  const executeOnHost: EventExecutor = (_, payload, context, detached) =>
    withOwnSignal(eventArgs(args, args.rootValue, context, detached), (own) =>
      executeEvent(host, own, payload),
    );
  const stream = createResults(source, () => new GroupMember(registry, args, executeOnHost), {
    async formatError(error) {
      formattingError = true;
      failSource(error);
      await hostResults.next();
      throw error;
    },
    onEnd: () => void (formattingError || Promise.resolve(hostResults.return?.()).catch(noop)),
  });
  // Yoga ends a source that failed before it passes the error on. Ending the stream then would hide the error.
  end = () => formattingError || stream.return();
  if (endedEarly) end();
  return stream;
}

async function closeSource(source: AsyncIterable<unknown>): Promise<void> {
  await source[Symbol.asyncIterator]().return?.();
}

/**
 * Gives one execution its own abort signal, which follows the subscription's. Yoga's executor leaves a listener on
 * the signal at every call, and those would pile up on a signal that lasts as long as the subscription.
 */
function withOwnSignal(
  args: HostArgs,
  execute: (args: HostArgs) => Promise<EventResult>,
): Promise<EventResult> {
  const { signal } = args;
  if (!signal || signal.aborted) return execute(args);
  const controller = new AbortController();
  const abortForwarder = { abort: () => controller.abort(signal.reason) };
  addAbortTarget(signal, abortForwarder);
  return execute({ ...args, signal: controller.signal }).finally(() =>
    removeAbortTarget(signal, abortForwarder),
  );
}

/** Executes one event by having the host subscribe to a source that yields only that event. */
async function executeEvent(host: Subscribe, args: ExecutionArgs, payload: unknown): Promise<EventResult> {
  const events = [payload].values();
  let eventWasRead = false;
  const next = async (): Promise<IteratorResult<unknown>> => {
    eventWasRead = true;
    return events.next();
  };
  const results = await callHost(host, args, () => iteratorOf(next, noop));
  if (!isAsyncIterable(results)) return results as ExecutionResult;
  // What a plugin yields before it has read the event, such as a greeting, is not the event's result.
  for await (const result of results) if (eventWasRead) return result as ExecutionResult;
  return undefined;
}

function iteratorOf(
  next: () => Promise<IteratorResult<unknown>>,
  onReturn: () => void,
): AsyncIterableIterator<unknown> {
  return {
    next,
    async return() {
      onReturn();
      return { value: undefined, done: true };
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

/** Installed copies of the package share this. Otherwise each would wrap the other's wrappers again at every call. */
const { interceptedCalls, wrappers } = processWide('envelop-interception/1', () => ({
  /** The interceptor and the real root value of each `callHost`, by the root value that was made for that call. */
  interceptedCalls: new WeakMap<object, { interceptor: ResolverWrapper; rootValue: unknown }>(),
  /** The resolvers in schemas that can be intercepted already. */
  wrappers: new WeakSet<Resolver>(),
}));

/** Calls the host's `subscribe`, with `interceptor` running in place of the schema's `subscribe` resolver. */
function callHost(host: Subscribe, args: ExecutionArgs, interceptor: ResolverWrapper): unknown {
  const fields = args.schema.getSubscriptionType()?.getFields() ?? {};
  for (const name in fields) {
    const field = fields[name]!;
    // This is checked at every call, so that our wrapper stays outside any that another plugin adds later.
    if (field.subscribe && !wrappers.has(field.subscribe))
      wrappers.add((field.subscribe = makeInterceptable(field.subscribe)));
  }
  const rootValue = Object.create(isObject(args.rootValue) ? args.rootValue : null) as object;
  interceptedCalls.set(rootValue, { interceptor, rootValue: args.rootValue });
  return host({
    ...args,
    rootValue,
    subscribeFieldResolver: makeInterceptable(args.subscribeFieldResolver ?? defaultFieldResolver),
  });
}

/** Wraps a resolver so that `callHost` can intercept it. For every other caller it behaves as before. */
function makeInterceptable(resolver: Resolver): Resolver {
  return (root, args, context, info) => {
    const call = interceptedCalls.get(root as object);
    if (!call) return resolver(root, args, context, info);
    const { interceptor, rootValue } = call;
    return interceptor(() => resolver(rootValue, args, context, { ...info, rootValue }));
  };
}
