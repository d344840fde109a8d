import type { GraphQLResolveInfo } from 'graphql';
import { isObject } from '../util/check';
import { ShortLivedCache } from '../util/short-lived-cache';
import { startTimeout } from '../util/timers';
import type { LoaderSet, NewSet } from './sets';
import { currentTick } from './tick';

/** No entry is given out for longer than this. */
const ENTRY_LIFE_MS = 500;

/** The sets of one event, by scope, or by execution for a subscriber that has none. */
interface Entry {
  readonly serial: number;
  readonly sets: Map<unknown, LoaderSet>;
}

/** Where a subscriber has got to. It holds no event, since a subscriber may stay idle for days. */
interface Visit {
  readonly serial: number;
  readonly execution: object;
  readonly tick: number;
}

/** A fresh set for each event and scope, kept while the subscribers that keep up are at that event. */
export class EventSets {
  private entries = new ShortLivedCache<Entry>();
  private entriesMade = 0;
  private releasing = false;
  /** A subscriber is known by its operation and its context: a server may reuse either one. */
  private readonly visits = new WeakMap<object, WeakMap<object, Visit>>();
  /** Outlasts the entries, so that a repeat is known however late it comes: `share` may still have a set for it. */
  private readonly serials = new WeakMap<object, number>();
  private lastSerial = 0;

  constructor(private readonly newSet: NewSet) {}

  /** Gives nothing if this subscriber has had the event before: a source that repeats one means something new. */
  get(
    event: object,
    scope: string | undefined,
    context: unknown,
    info: GraphQLResolveInfo,
  ): LoaderSet | undefined {
    let entry = this.entries.get(event);
    if (!entry) {
      this.entries.set(event, (entry = { serial: this.serialOf(event), sets: new Map() }));
      this.entriesMade++;
      if (!this.releasing) this.releaseWhenQuiet();
    }
    if (this.repeats(entry.serial, context, info)) return undefined;
    const owner = scope ?? info.variableValues;
    let set = entry.sets.get(owner);
    if (!set) entry.sets.set(owner, (set = this.newSet(context)));
    return set;
  }

  /**
   * `ShortLivedCache` drops old entries only when it is used. After the last event, whoever still holds that event would
   * keep its sets alive, and through them the contexts of subscribers that have left.
   */
  private releaseWhenQuiet(): void {
    const { entriesMade } = this;
    this.releasing = true;
    startTimeout(() => {
      if (this.entriesMade !== entriesMade) return this.releaseWhenQuiet();
      this.releasing = false;
      this.entries = new ShortLivedCache();
    }, ENTRY_LIFE_MS).unref();
  }

  private serialOf(event: object): number {
    let serial = this.serials.get(event);
    if (!serial) this.serials.set(event, (serial = ++this.lastSerial));
    return serial;
  }

  private repeats(serial: number, context: unknown, info: GraphQLResolveInfo): boolean {
    const { operation } = info;
    const execution = executionOf(info);
    let byContext = this.visits.get(operation);
    if (!byContext) this.visits.set(operation, (byContext = new WeakMap()));
    const subscriber = isObject(context) ? context : operation;
    const visit = byContext.get(subscriber);
    if (!visit || visit.serial < serial) {
      byContext.set(subscriber, { serial, execution, tick: currentTick() });
      return false;
    }
    // Until the first batch has gone out, nothing in the set can be old.
    return visit.serial > serial || (visit.execution !== execution && visit.tick !== currentTick());
  }
}

/**
 * An object that all resolvers of one execution see, and no other execution. Most executors make the root of the path
 * once for each, but may reuse the variables. graphql-jit, whose paths have no `typename`, does the opposite.
 */
function executionOf({ path, variableValues }: GraphQLResolveInfo): object {
  let root = path;
  while (root.prev) root = root.prev;
  return root.typename === undefined ? variableValues : root;
}
