import { ContextView } from '../util/context-view';
import { requestOf, startRequest } from '../util/request-identity';
import { forwardTo } from './forwarding';
import type { PoolSettings, WatchedLoader } from './loader-pool';
import type { LoaderSet, TickLoaderSets } from './loader-sets';
import { currentTick } from './tick';

/** The methods by which DataLoader and `byArguments` change what is cached. */
const WRITES = new Set<unknown>(['clear', 'clearAll', 'prime']);

/** The loaders of a query or mutation. */
interface RequestLoaders {
  readonly set: LoaderSet;
  /** The loaders made so far, if they were made with a view. Only those can be passed on to subscribers. */
  readonly watched: ReadonlyMap<string, WatchedLoader> | undefined;
  /** When they were opened, as a tick and in ms. */
  readonly tick: number;
  readonly openedAt: number;
  /** The tick in which an execution first took them. A context function may have opened them well before that. */
  takenIn?: number;
}

/** Gives each operation fresh loaders, even if its server gives one context object to many. */
export class RequestLoaderSets {
  private readonly latest = new WeakMap<object, RequestLoaders>();
  private readonly byExecution = new WeakMap<object, WeakMap<object, RequestLoaders>>();
  /** A factory that asks for the other loaders of its request does so with the view that it was given. */
  private readonly byView = new WeakMap<object, RequestLoaders>();

  constructor(
    private readonly settings: PoolSettings,
    private readonly tickSets: TickLoaderSets,
    private readonly createPlainSet: (context: unknown) => LoaderSet,
    private readonly hasScope: (context: unknown) => boolean,
  ) {}

  /** Returns the loaders of the latest operation that is known to have this context. */
  latestOf(context: object): RequestLoaders {
    return (
      this.byView.get(context) ?? this.latest.get(requestOf(context)) ?? this.open(context, context, true)
    );
  }

  /**
   * Returns loaders for a caller that doesn't say which operation it is in. If the context is known to be reused, it may
   * be in a later operation than the latest loaders, and mustn't read them, or in theirs, which must see what it clears.
   */
  forContext(context: object): LoaderSet {
    const { set, tick } = this.latestOf(context);
    if (!requestOf(context).isContextReused || tick === currentTick()) return set;
    const uncached = this.tickSets.get(context, context);
    return this.settings.createSet((name) =>
      forwardTo(uncached[name], (use, method) => {
        if (WRITES.has(method)) use(set[name]);
        return use(uncached[name]);
      }),
    );
  }

  /** Returns the loaders of one execution. `owner` is its context, or any object of its own if it has none. */
  forExecution(execution: object, owner: object, context: unknown, mayPassOn: boolean): RequestLoaders {
    let byOwner = this.byExecution.get(execution);
    if (!byOwner) this.byExecution.set(execution, (byOwner = new WeakMap()));
    let loaders = byOwner.get(owner) ?? this.byView.get(owner);
    if (loaders) return loaders;
    loaders = this.latest.get(requestOf(owner));
    // Operations that start in one tick, as those of a batched request do, load together. No batch has been sent yet,
    // so nothing can be stale.
    const tick = currentTick();
    if (loaders && (loaders.takenIn ?? tick) !== tick) {
      startRequest(owner);
      loaders = undefined;
    }
    loaders ??= this.open(owner, context, mayPassOn);
    loaders.takenIn = tick;
    byOwner.set(owner, loaders);
    return loaders;
  }

  private open(owner: object, context: unknown, mayPassOn: boolean): RequestLoaders {
    const request = requestOf(owner);
    const opened = { tick: currentTick(), openedAt: performance.now() };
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
      loaders = { set, watched, ...opened };
      if (owner === context) this.byView.set(view.proxy as object, loaders);
    } else {
      loaders = { set: this.createPlainSet(context), watched: undefined, ...opened };
    }
    this.latest.set(request, loaders);
    return loaders;
  }
}
