// A plugin gets only the host's `subscribe`, which both opens a source and executes its events. To have the two
// apart and still be the host's work, we stand in for the source: once to take the real one, then once per event.
import {
  defaultFieldResolver,
  type ExecutionArgs,
  type ExecutionResult,
  type GraphQLFieldResolver,
} from 'graphql';
import { removeAbortTarget, addAbortTarget } from '../util/abort';
import { isObject } from '../util/check';
import { isAsyncIterable, noop } from '../util/promises';
import type { SharedExecutionOptions } from './options';
import { streamOf } from './result-stream';
import { eventArgs, Member, type Outcome, Sharing } from './sharing';

type Subscribe = (args: ExecutionArgs) => unknown;
type HostArgs = ExecutionArgs & { signal?: AbortSignal };
type Resolver = GraphQLFieldResolver<unknown, unknown>;
/** Answers in place of a `subscribe` resolver, which it may call. */
type StandIn = (resolve: () => unknown) => unknown;

/** The part of an envelop plugin that this one has. It is assignable to `Plugin` of Yoga and of envelop. */
export interface SharedExecutionPlugin {
  onSubscribe(payload: {
    subscribeFn: Subscribe;
    setSubscribeFn: (subscribe: (args: never) => unknown) => void;
  }): void;
}

/** `createSubscribe` as a plugin for GraphQL Yoga and envelop. Events run on the host's own executor. */
export function useSharedExecution<Context = Record<string, unknown>>(
  options: SharedExecutionOptions<Context> = {},
): SharedExecutionPlugin {
  const sharing = new Sharing(options);
  return {
    onSubscribe({ subscribeFn, setSubscribeFn }) {
      if (!sharing.idle) setSubscribeFn((args: ExecutionArgs) => subscribe(sharing, subscribeFn, args));
    },
  };
}

async function subscribe(sharing: Sharing, host: Subscribe, args: ExecutionArgs): Promise<unknown> {
  let source: AsyncIterable<unknown> | undefined;
  let endedEarly = false;
  let end = (): unknown => (endedEarly = true);
  let translating = false;
  let failSource: (error: unknown) => void = noop;
  // The host never gets an event from this. It ends it when the request is aborted, and wraps its error.
  const failed = new Promise<never>((_, reject) => (failSource = reject));
  failed.catch(noop);
  const placeholder = iteratorOf(
    () => failed,
    () => end(),
  );

  let opened: unknown;
  try {
    opened = await callHost(host, args, async (resolve) => {
      const result = await resolve();
      if (!isAsyncIterable(result)) return result;
      source = result;
      return placeholder;
    });
  } finally {
    if (source && !isAsyncIterable(opened)) discard(source).catch(noop);
  }
  // Without a source, the host's executor doesn't call our resolvers: it may be a remote one.
  if (!source || !isAsyncIterable(opened)) return opened;

  const hosted = opened[Symbol.asyncIterator]();
  const run = (payload: unknown, context: unknown, detached: boolean): Promise<Outcome> =>
    withOwnSignal(eventArgs(args, args.rootValue, context, detached), (own) =>
      executeEvent(host, own, payload),
    );
  const stream = streamOf(source, () => new Member(sharing, args, run), {
    async translate(error) {
      translating = true;
      failSource(error);
      await hosted.next();
      throw error;
    },
    onEnd: () => void (translating || Promise.resolve(hosted.return?.()).catch(noop)),
  });
  // Yoga ends a source that failed before it passes the error on. Ending the stream then would hide the error.
  end = () => translating || stream.return();
  if (endedEarly) end();
  return stream;
}

async function discard(source: AsyncIterable<unknown>): Promise<void> {
  await source[Symbol.asyncIterator]().return?.();
}

/** Yoga's executor leaves a listener on the signal at each call, so an event gets a signal that goes with it. */
function withOwnSignal(args: HostArgs, execute: (args: HostArgs) => Promise<Outcome>): Promise<Outcome> {
  const { signal } = args;
  if (!signal || signal.aborted) return execute(args);
  const controller = new AbortController();
  const link = { abort: () => controller.abort(signal.reason) };
  addAbortTarget(signal, link);
  return execute({ ...args, signal: controller.signal }).finally(() => removeAbortTarget(signal, link));
}

async function executeEvent(host: Subscribe, args: ExecutionArgs, payload: unknown): Promise<Outcome> {
  const events = [payload].values();
  let read = false;
  const next = async (): Promise<IteratorResult<unknown>> => {
    read = true;
    return events.next();
  };
  const results = await callHost(host, args, () => iteratorOf(next, noop));
  if (!isAsyncIterable(results)) return results as ExecutionResult;
  // What a plugin yields before it has read the event, such as a greeting, is not the event's result.
  for await (const result of results) if (read) return result as ExecutionResult;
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

/** By the root value that was made for one call of the host. */
const calls = new WeakMap<object, { standIn: StandIn; rootValue: unknown }>();
const wrappers = new WeakSet<Resolver>();

function callHost(host: Subscribe, args: ExecutionArgs, standIn: StandIn): unknown {
  const fields = args.schema.getSubscriptionType()?.getFields() ?? {};
  for (const name in fields) {
    const field = fields[name]!;
    // Checked at each call, so that ours stays outside any wrapper that another plugin adds later.
    if (field.subscribe && !wrappers.has(field.subscribe))
      wrappers.add((field.subscribe = wrap(field.subscribe)));
  }
  const rootValue = Object.create(isObject(args.rootValue) ? args.rootValue : null) as object;
  calls.set(rootValue, { standIn, rootValue: args.rootValue });
  return host({
    ...args,
    rootValue,
    subscribeFieldResolver: wrap(args.subscribeFieldResolver ?? defaultFieldResolver),
  });
}

/** The same resolver to anyone but `callHost`. */
function wrap(resolver: Resolver): Resolver {
  return (root, args, context, info) => {
    const call = calls.get(root as object);
    if (!call) return resolver(root, args, context, info);
    const { standIn, rootValue } = call;
    return standIn(() => resolver(rootValue, args, context, { ...info, rootValue }));
  };
}
