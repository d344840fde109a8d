import { type Branch, type Branching, branchOf } from '../util/context-branches';
import { ContextView, type ContextQuery } from '../util/context-view';
import { isThenable } from '../util/promises';
import { forwardTo } from './forwarding';
import type { Factory, LoaderSet, LoaderSetFactory, LoaderSource } from './loader-sets';

/** A loader whose factory was given a view of the context. */
export interface WatchedLoader extends Branching<WatchedLoader> {
  readonly loader: unknown;
}

/** An arrow function that takes no parameter, or only takes it apart, has no context to read later. */
const DROPS_CONTEXT = /^\(\s*(\)|\{)/;
const MAX_LATE_QUERIES = 64;

/** Calls a factory with views, and learns what its loaders read only later, as a batch function does. */
export class WatchedFactory {
  readonly mayReadLater: boolean;
  /** What has told subscribers apart only after they had used one loader. New loaders are compared on it at once. */
  private readonly lateQueries: ContextQuery[] = [];

  constructor(private readonly factory: Factory) {
    this.mayReadLater = !DROPS_CONTEXT.test(Function.prototype.toString.call(factory));
  }

  make(view: ContextView): WatchedLoader {
    for (const query of this.lateQueries) view.expect(query);
    try {
      return { view, branches: undefined, loader: this.factory(view.proxy) };
    } catch (error) {
      if ((error as Error | undefined)?.name !== 'TypeError') throw error;
      // The factory may have looked for something that is kept under the identity of the context itself.
      view.makePersonal();
      return { view, branches: undefined, loader: this.factory(view.context) };
    }
  }

  /** Whether a loader has read nothing so far in which this context differs. */
  stillSuits({ view }: WatchedLoader, context: unknown): boolean {
    const difference = view.differenceFrom(context);
    if (!difference) return true;
    const { question, key } = difference.read;
    const { lateQueries } = this;
    const isKnown = lateQueries.some((query) => query.question === question && query.key === key);
    if (!isKnown && lateQueries.length < MAX_LATE_QUERIES) lateQueries.push({ question, key });
    return false;
  }
}

/** What the pools of one `createLoaders` have in common. */
export interface PoolSettings {
  readonly factories: ReadonlyMap<string, WatchedFactory>;
  readonly unwatched: ReadonlySet<PropertyKey>;
  readonly createSet: LoaderSetFactory;
}

/**
 * The loaders of one scope, for one event or tick. Subscribers share a loader only if their contexts hold the same
 * value in every property that it has read.
 */
export class LoaderPool implements LoaderSource {
  private readonly roots = new Map<string, Branch<WatchedLoader>>();
  private readonly sets = new Map<unknown, LoaderSet>();

  /** `passedOn` holds loaders of a mutation, which are the first to be tried. */
  constructor(
    private readonly settings: PoolSettings,
    passedOn?: ReadonlyMap<string, WatchedLoader>,
  ) {
    for (const [name, work] of passedOn ?? [])
      this.roots.set(name, { work: { ...work, branches: undefined } });
  }

  setFor(context: unknown): LoaderSet {
    let set = this.sets.get(context);
    if (!set) this.sets.set(context, (set = this.settings.createSet((name) => this.lend(name, context))));
    return set;
  }

  private lend(name: string, context: unknown): unknown {
    const factory = this.settings.factories.get(name)!;
    let current = this.find(name, context);
    if (current.view.context === context || !factory.mayReadLater) return current.loader;

    // The loader may yet read something in which this context differs. So the contexts are compared again before each
    // outcome is handed over. If they differ, the outcome is dropped and the call is made on a loader that suits.
    const withLoader = (use: (loader: unknown) => unknown): unknown => {
      const used = current;
      if (used.view.context === context) return use(used.loader);
      const suits = (): boolean => factory.stillSuits(used, context);
      const again = (): unknown => {
        if (current === used) current = this.find(name, context);
        return withLoader(use);
      };
      const rethrow = (error: unknown): unknown => {
        if (suits()) throw error;
        return again();
      };
      if (!suits()) return again();
      let outcome: unknown;
      try {
        outcome = use(used.loader);
      } catch (error) {
        return rethrow(error);
      }
      if (isThenable(outcome)) return outcome.then((value) => (suits() ? value : again()), rethrow);
      return suits() ? outcome : again();
    };
    return forwardTo(current.loader, withLoader);
  }

  /** Returns a loader that suits the context so far. It is made with that context if there is none. */
  private find(name: string, context: unknown): WatchedLoader {
    let branch = this.roots.get(name);
    if (!branch) this.roots.set(name, (branch = { work: undefined }));
    while (branch.work) {
      const difference = branch.work.view.differenceFrom(context);
      if (!difference) return branch.work;
      branch = branchOf(branch.work, difference);
    }
    const { factories, unwatched } = this.settings;
    return (branch.work = factories.get(name)!.make(new ContextView(context, unwatched)));
  }
}
