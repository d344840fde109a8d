import { ContextView } from '../util/context-view';
import { requestOf, startRequest } from '../util/request-identity';
import type { PoolSettings, WatchedLoader } from './loader-pool';
import type { LoaderSet } from './loader-sets';
import { currentTick } from './tick';

/** The loaders of a query or mutation. */
export interface RequestLoaders {
  readonly set: LoaderSet;
  /** The loaders made so far, if they were made with a view. Only those can be passed on to subscribers. */
  readonly watched: ReadonlyMap<string, WatchedLoader> | undefined;
  /** The tick in which an operation first used them. */
  tick: number | undefined;
  /** Set if their context serves many operations, and its server doesn't say when one starts. */
  mayBeOutdated?: boolean;
  /** The loaders that their operations use from now on. */
  successor?: RequestLoaders;
}

/** Gives each operation fresh loaders, even if its server gives one context object to many. */
export class RequestLoaderSets {
  private readonly latest = new WeakMap<object, RequestLoaders>();
  private readonly byExecution = new WeakMap<object, WeakMap<object, RequestLoaders>>();
  /** A factory that asks for the other loaders of its request does so with the view that it was given. */
  private readonly byView = new WeakMap<object, RequestLoaders>();

  constructor(
    private readonly settings: PoolSettings,
    private readonly createPlainSet: (context: unknown) => LoaderSet,
    private readonly hasScope: (context: unknown) => boolean,
  ) {}

  /** Returns the loaders of the latest operation that has this context. */
  forContext(context: object): RequestLoaders {
    const loaders = this.byView.get(context) ?? this.latest.get(requestOf(context));
    if (!loaders) return this.open(context, context, true);
    if (!loaders.mayBeOutdated || loaders.tick === currentTick()) return loaders;
    // The caller may be in a new operation, which needs fresh loaders, or in a running one, which must see what the
    // caller clears or primes. Fresh loaders for both are right in either case.
    const fresh = this.open(context, context, false);
    return (loaders.successor = Object.assign(fresh, { tick: currentTick(), mayBeOutdated: true }));
  }

  /** Returns the loaders of one execution. `owner` is its context, or any object of its own if it has none. */
  forExecution(execution: object, owner: object, context: unknown, mayPassOn: boolean): RequestLoaders {
    let byOwner = this.byExecution.get(execution);
    if (!byOwner) this.byExecution.set(execution, (byOwner = new WeakMap()));
    let loaders = byOwner.get(owner) ?? this.byView.get(owner);
    while (loaders?.successor) loaders = loaders.successor;
    if (loaders) return loaders;
    loaders = this.latest.get(requestOf(owner));
    // Operations that start in one tick, as those of a batched request do, load together. No batch has been sent yet,
    // so nothing can be stale.
    const tick = currentTick();
    if (loaders && (loaders.tick ?? tick) !== tick) {
      startRequest(owner);
      loaders = this.open(owner, context, false);
      loaders.mayBeOutdated = true;
    }
    loaders ??= this.open(owner, context, mayPassOn);
    loaders.tick = tick;
    byOwner.set(owner, loaders);
    return loaders;
  }

  private open(owner: object, context: unknown, mayPassOn: boolean): RequestLoaders {
    const request = requestOf(owner);
    let loaders: RequestLoaders;
    // The latest loaders of a context that is reused may be another operation's, so `share` must not pass them on.
    if (mayPassOn && !request.isContextReused && this.hasScope(context)) {
      const { createSet, factories, unwatched } = this.settings;
      // One view serves all the loaders, because one may fill another with what it has loaded.
      const view = new ContextView(context, unwatched);
      const watched = new Map<string, WatchedLoader>();
      const set = createSet((name) => {
        const made = factories.get(name)!.make(view);
        watched.set(name, made);
        return made.loader;
      });
      loaders = { set, watched, tick: undefined };
      if (owner === context) this.byView.set(view.proxy as object, loaders);
    } else {
      loaders = { set: this.createPlainSet(context), watched: undefined, tick: undefined };
    }
    this.latest.set(request, loaders);
    return loaders;
  }
}
