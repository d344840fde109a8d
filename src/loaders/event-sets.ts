import type { GraphQLResolveInfo } from 'graphql';
import { isObject } from '../core/check';
import { Recent } from '../core/recent';
import type { LoaderSet, NewSet } from './sets';
import { currentTick } from './tick';

/** The sets of one event, by scope, or by execution for a subscriber that has none. */
interface Entry {
  readonly serial: number;
  readonly sets: Map<unknown, LoaderSet>;
}

/** Where a subscriber has got to. It holds no event, since a subscriber may stay idle for days. */
interface Visit {
  readonly serial: number;
  /** The path of the root field, which each execution makes anew. */
  readonly root: object;
  readonly tick: number;
}

/** A fresh set for each event and scope, kept while the subscribers that keep up are at that event. */
export class EventSets {
  private readonly entries = new Recent<Entry>();
  /** A subscriber is known by its operation and its context: a server may reuse either one. */
  private readonly visits = new WeakMap<object, WeakMap<object, Visit>>();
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
    if (!entry) this.entries.set(event, (entry = { serial: ++this.lastSerial, sets: new Map() }));
    if (this.repeats(entry.serial, context, info)) return undefined;
    const owner = scope ?? info.variableValues;
    let set = entry.sets.get(owner);
    if (!set) entry.sets.set(owner, (set = this.newSet(context)));
    return set;
  }

  private repeats(serial: number, context: unknown, { operation, path }: GraphQLResolveInfo): boolean {
    let root = path;
    while (root.prev) root = root.prev;
    let byContext = this.visits.get(operation);
    if (!byContext) this.visits.set(operation, (byContext = new WeakMap()));
    const subscriber = isObject(context) ? context : operation;
    const visit = byContext.get(subscriber);
    if (!visit || visit.serial < serial) {
      byContext.set(subscriber, { serial, root, tick: currentTick() });
      return false;
    }
    // Until the first batch has gone out, nothing in the set can be old.
    return visit.serial > serial || (visit.root !== root && visit.tick !== currentTick());
  }
}
