import type { GraphQLResolveInfo } from 'graphql';
import { eventOf, identifyAllMessages, isRenewed } from '../core/message-identity';
import { aDuration, aFunction, anObject, check, checkOptions, isObject, misuse } from '../util/check';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { type Scope, scopeKey } from '../util/scope';
import { EventSets } from './event-sets';
import { ForgetfulSets, lazySets, type LoaderSet } from './sets';
import { SharedLoaderRegistry } from './shared-loader-registry';

/** Options of `createLoaders`. */
export interface LoadersOptions<Context, Made> {
  /**
   * Says which subscribers may share an event's loaders. **Whatever a factory reads from the context must be the
   * same within a scope.** Without it, or with `undefined` from it, each subscriber has its own.
   */
  scope?: ((context: Context) => Scope) | undefined;
  /** How long the loaders that `share` passes on may be used, in ms. Default: 2,000. */
  shareTtl?: number | undefined;
  /** Called by `share` with the mutation's loaders, to clear what must not be passed on. */
  onShare?: ((loaders: Made, context: Context) => void) | undefined;
}

/** Gives resolvers their loaders. `Made` maps the loaders' names to their types. */
export interface Loaders<Context, Made> {
  /** The loaders for a resolver: those of its request, or in a subscription those of its event. */
  for(context: Context, info: GraphQLResolveInfo): Made;
  /** The loaders of a request, where there is no `info`. They live as long as the context. */
  forRequest(context: Context): Made;
  /** A copy of the payload to publish, whose event uses this request's loaders in this process and scope. */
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
  const newSet = lazySets(factories);
  const requests = new WeakMap<object, LoaderSet>();
  const events = new EventSets(newSet);
  const forgetful = new ForgetfulSets(Object.keys(factories), newSet);
  const handovers = new SharedLoaderRegistry(options.shareTtl ?? 2000);
  const scopeOf = (context: Context): string | undefined => scopeKey(scope?.(context));
  identifyAllMessages();

  function ofRequest(request: unknown, context: Context): LoaderSet {
    if (!isObject(request)) throw misuse('The context', 'an object', request);
    let set = requests.get(request);
    if (!set) requests.set(request, (set = newSet(context)));
    return set;
  }

  function ofResolver(context: Context, info: GraphQLResolveInfo): LoaderSet {
    if (!info?.operation) throw misuse('info', "a resolver's fourth argument", info);
    // A server may give no context. The variables are an object of each execution's own.
    const caller = isObject(context) ? context : info.variableValues;
    if ((info.operation.operation as string) !== 'subscription') return ofRequest(caller, context);

    const shared = scopeOf(context);
    const event = eventOf(info.rootValue);
    const set = event && events.get(event, shared, context, info);
    if (!set) return forgetful.get(shared ?? caller, context);
    if (isRenewed(info.rootValue)) return set;
    return handovers.take(info.rootValue as object, shared) ?? set;
  }

  return {
    for: (context, info) => ofResolver(context, info) as Made,
    forRequest: (context) => ofRequest(context, context) as Made,
    share(context, payload) {
      const set = ofRequest(context, context);
      const copy = SharedLoaderRegistry.copyOf(payload);
      onShare?.(set as Made, context);
      return handovers.offer(copy, scopeOf(context), set) as typeof payload;
    },
  };
}
