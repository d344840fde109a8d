import type { GraphQLResolveInfo } from 'graphql';
import { eventOf, identifyAllMessages, isRenewed } from '../core/lookup';
import { aDuration, aFunction, anObject, check, checkOptions, isObject, misuse } from '../util/check';
import { propertyNames, unwatchedProperties } from '../util/context-view';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { type Scope, scopeKey } from '../util/scope';
import { EventLoaderSets } from './event-loader-sets';
import { LoaderPool, WatchedFactory } from './loader-pool';
import {
  createLoaderSetFactory,
  type LoaderSet,
  type LoaderSource,
  readFactories,
  TickLoaderSets,
} from './loader-sets';
import { RequestLoaderSets } from './request-loader-sets';
import { SharedLoaderRegistry } from './shared-loader-registry';

/** Options of `createLoaders`. */
export interface LoadersOptions<Context, Made> {
  /**
   * Says which subscribers may share an event's loaders. Within a scope, they share a loader only if their contexts hold
   * the same value in every property that it reads. If the scope is left out or `undefined`, they share none.
   */
  scope?: ((context: Context) => Scope) | undefined;
  /** Names the context's properties that differ as objects, but give the same results throughout a scope. */
  sameInScope?: readonly (string | symbol)[] | undefined;
  /** How old loaders may be for `share` to pass them on, and how long they may then be used, in ms. Default: 2,000. */
  shareTtl?: number | undefined;
  /** `share` calls this with the mutation's loaders, so that you can clear whatever must not be passed on. */
  onShare?: ((loaders: Made, context: Context) => void) | undefined;
}

/** Gives resolvers their loaders. `Made` maps the loaders' names to their types. */
export interface Loaders<Context, Made> {
  /** Returns the loaders for a resolver. They belong to its request or, in a subscription or a live query, to its event. */
  for(context: Context, info: GraphQLResolveInfo): Made;
  /**
   * Returns the request's loaders, for code that has no `info`. If the context is known to serve several operations,
   * they batch and keep nothing, though what they clear or prime also reaches the latest operation's.
   */
  forRequest(context: Context): Made;
  /**
   * Returns a copy of the payload for you to publish. Subscribers in this process and in the same scope then resolve
   * that event with this request's loaders, if their contexts agree with this one in all that those have read.
   */
  share<Payload extends object>(context: Context, payload: Payload): Payload;
}

const RULES = { scope: aFunction, sameInScope: propertyNames, shareTtl: aDuration, onShare: aFunction };
const KEYS = Object.keys(RULES);

/** Makes each loader when a resolver first asks for it: once per request, and in a subscription once per event. */
export function createLoaders<Context, Made>(
  factories: { [Name in keyof Made]: (context: Context) => Made[Name] } & Record<
    string,
    (context: Context) => unknown
  >,
  options: LoadersOptions<Context, NoInfer<Made>> = {},
): Loaders<Context, Made> {
  check('The options', options, anObject);
  warnOfMisspeltKeys(options, KEYS);
  checkOptions(options, RULES);
  const { scope, onShare } = options;
  const shareTtl = options.shareTtl ?? 2000;
  const byName = readFactories(factories);
  const createSet = createLoaderSetFactory(byName.keys());
  const createPlainSet = (context: unknown): LoaderSet => createSet((name) => byName.get(name)!(context));
  const settings = {
    createSet,
    factories: new Map([...byName].map(([name, factory]) => [name, new WatchedFactory(factory)])),
    unwatched: unwatchedProperties(options.sameInScope),
  };
  const events = new EventLoaderSets(createSource);
  const tickSets = new TickLoaderSets(createSet, createSource);
  const requests = new RequestLoaderSets(settings, tickSets, createPlainSet, hasScope);
  const sharedLoaders = new SharedLoaderRegistry(shareTtl);
  const scopeOf = (context: Context): string | undefined => scopeKey(scope?.(context));
  identifyAllMessages();

  function hasScope(context: unknown): boolean {
    try {
      return scopeOf(context as Context) !== undefined;
    } catch {
      // A request needs no scope until it calls `share`, which then throws this.
      return false;
    }
  }

  /** `owner` is a scope, or else one execution, whose loaders nobody else uses. */
  function createSource(owner: unknown, payload?: unknown): LoaderSource {
    if (typeof owner === 'string') {
      const mayHaveToken = isObject(payload) && !isRenewed(payload);
      return new LoaderPool(settings, mayHaveToken ? sharedLoaders.find(payload, owner) : undefined);
    }
    let set: LoaderSet | undefined;
    return { setFor: (context) => (set ??= createPlainSet(context)) };
  }

  function setForResolver(context: Context, info: GraphQLResolveInfo): LoaderSet {
    if (!info?.operation) throw misuse('info', "a resolver's fourth argument", info);
    // Each execution has its own object of variables, which identifies it even if the server gives no context.
    const { variableValues: execution } = info;
    const kind = info.operation.operation as string;
    // A query has an event if it is live.
    const event = kind === 'mutation' ? undefined : eventOf(info.rootValue);
    if (kind !== 'subscription' && !event) {
      const owner = isObject(context) ? context : execution;
      return requests.forExecution(execution, owner, context, kind === 'mutation').set;
    }
    const sharingScope = scopeOf(context);
    const set = event && events.get(event, sharingScope, context, info);
    return set ?? tickSets.get(sharingScope ?? execution, context);
  }

  return {
    for: (context, info) => setForResolver(context, info) as Made,
    forRequest: (context) => requests.forContext(checkContext(context)) as Made,
    share(context, payload) {
      const { set, watched, openedAt } = requests.latestOf(checkContext(context));
      const copy = SharedLoaderRegistry.fieldsOf(payload);
      onShare?.(set as Made, context);
      // Without `info`, nothing shows that the loaders are this operation's, so their age must be limited.
      const isRecent = performance.now() - openedAt < shareTtl;
      return sharedLoaders.register(copy, scopeOf(context), isRecent ? watched : undefined) as typeof payload;
    },
  };
}

function checkContext(context: unknown): object {
  if (!isObject(context)) throw misuse('The context', 'an object', context);
  return context;
}
