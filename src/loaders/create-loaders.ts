import type { GraphQLResolveInfo } from 'graphql';
import { eventOf, identifyAllMessages, isRenewed } from '../core/message-identity';
import { aDuration, aFunction, anObject, check, checkOptions, isObject, misuse } from '../util/check';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { type Scope, scopeKey } from '../util/scope';
import { EventLoaderSets } from './event-loader-sets';
import { createLoaderSetFactory, type LoaderSet, TickLoaderSets } from './loader-sets';
import { SharedLoaderRegistry } from './shared-loader-registry';

/** Options of `createLoaders`. */
export interface LoadersOptions<Context, Made> {
  /**
   * Says which subscribers may share an event's loaders. **Whatever a factory reads from the context must be the same
   * within a scope.** If it is left out or returns `undefined`, each subscriber has its own loaders.
   */
  scope?: ((context: Context) => Scope) | undefined;
  /** How long the loaders that `share` passes on may be used, in ms. Default: 2,000. */
  shareTtl?: number | undefined;
  /** `share` calls this with the mutation's loaders, so that you can clear whatever must not be passed on. */
  onShare?: ((loaders: Made, context: Context) => void) | undefined;
}

/** Gives resolvers their loaders. `Made` maps the loaders' names to their types. */
export interface Loaders<Context, Made> {
  /** Returns the loaders for a resolver. They belong to its request or, in a subscription, to its event. */
  for(context: Context, info: GraphQLResolveInfo): Made;
  /** Returns a request's loaders, for code that has no `info`. They live as long as the context. */
  forRequest(context: Context): Made;
  /**
   * Returns a copy of the payload for you to publish. Subscribers in this process and in the same scope then resolve
   * that event with this request's loaders.
   */
  share<Payload extends object>(context: Context, payload: Payload): Payload;
}

const RULES = { scope: aFunction, shareTtl: aDuration, onShare: aFunction };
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
  const createSet = createLoaderSetFactory(factories);
  const requests = new WeakMap<object, LoaderSet>();
  const events = new EventLoaderSets(createSet);
  const tickSets = new TickLoaderSets(Object.keys(factories), createSet);
  const sharedLoaders = new SharedLoaderRegistry(options.shareTtl ?? 2000);
  const scopeOf = (context: Context): string | undefined => scopeKey(scope?.(context));
  identifyAllMessages();

  function setForRequest(request: unknown, context: Context): LoaderSet {
    if (!isObject(request)) throw misuse('The context', 'an object', request);
    let set = requests.get(request);
    if (!set) requests.set(request, (set = createSet(context)));
    return set;
  }

  function setForResolver(context: Context, info: GraphQLResolveInfo): LoaderSet {
    if (!info?.operation) throw misuse('info', "a resolver's fourth argument", info);
    // A server may give no context. The variables then identify the caller, since each execution has its own object.
    if ((info.operation.operation as string) !== 'subscription')
      return setForRequest(isObject(context) ? context : info.variableValues, context);

    const sharingScope = scopeOf(context);
    const event = eventOf(info.rootValue);
    const set = event && events.get(event, sharingScope, context, info);
    // A server may also give one context to all of its subscribers.
    if (!set) return tickSets.get(sharingScope ?? info.variableValues, context);
    if (isRenewed(info.rootValue)) return set;
    return sharedLoaders.find(info.rootValue as object, sharingScope) ?? set;
  }

  return {
    for: (context, info) => setForResolver(context, info) as Made,
    forRequest: (context) => setForRequest(context, context) as Made,
    share(context, payload) {
      const set = setForRequest(context, context);
      const copy = SharedLoaderRegistry.copyOf(payload);
      onShare?.(set as Made, context);
      return sharedLoaders.register(copy, scopeOf(context), set) as typeof payload;
    },
  };
}
