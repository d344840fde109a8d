import type { Filter } from './filter';
import type { TopicTree } from './topic-tree';

/**
 * Prevents duplicates where one filter matches everything that another does. Without subscription identifiers, some
 * brokers send a copy of a message for each filter that it matches, and a copy looks just like a second message.
 *
 * So only the widest of nested filters stays subscribed at the broker, and is called the cover of the others: `a/#`
 * covers `a/+` and `a/b`. A covered filter is still subscribed to briefly, to check the broker's permission and to
 * get its retained messages.
 */
export class CoveringFilters {
  /** For each cover, the filters whose messages arrive through it. */
  private readonly dependents = new Map<Filter, Set<Filter>>();
  /** Filters that have lost their cover, and that the broker has yet to grant again. */
  private readonly uncovered = new Set<Filter>();
  /** Covers that have no subscribers left. They stay at the broker until every uncovered filter has been granted. */
  private readonly keptCovers = new Set<string>();

  /** `isSoleUser` says whether no other user of the client wants the filter. */
  constructor(
    private readonly tree: TopicTree<Filter>,
    private readonly isSoleUser: (filter: Filter) => boolean,
  ) {}

  /** Records a grant. It returns the filters that the broker no longer needs to hold, which may include this one. */
  grant(filter: Filter, qos: number): Filter[] {
    const unchanged = filter.grantedQos === qos;
    this.detach(filter);
    filter.grantedQos = qos;
    const cover = this.coverOf(filter);
    if (cover && this.isSoleUser(filter)) return [this.attach(filter, cover)];
    if (unchanged || !filter.route.isPattern) return [];
    const redundant = (other: Filter): boolean =>
      other.grantedQos !== undefined &&
      !other.awaitingSuback &&
      covers(filter, other) &&
      this.isSoleUser(other);
    return this.tree
      .within(filter.matchText)
      .filter(redundant)
      .map((other) => this.attach(other, filter));
  }

  /**
   * Records that a filter is being removed. It returns the filters that it covered, which must be subscribed again.
   */
  withdraw(filter: Filter): Filter[] {
    const dependents = [...(this.dependents.get(filter) ?? [])];
    this.dependents.delete(filter);
    this.detach(filter);
    filter.grantedQos = undefined;
    for (const dependent of dependents) {
      dependent.cover = undefined;
      dependent.uncovered = true;
      this.uncovered.add(dependent);
      this.keptCovers.add(filter.wireFilter);
    }
    return dependents;
  }

  /** Whether an unwanted filter still carries the messages of others. */
  mustKeep(wireFilter: string): boolean {
    return this.keptCovers.has(wireFilter);
  }

  /** Forgets all grants when the connection ends, since every filter will be subscribed again. */
  reset(filters: Iterable<Filter>): void {
    for (const filter of filters) {
      this.detach(filter);
      filter.grantedQos = undefined;
    }
    this.dependents.clear();
  }

  private coverOf(filter: Filter): Filter | undefined {
    return this.tree.match(filter.matchText).find((other) => covers(other, filter));
  }

  private attach(filter: Filter, cover: Filter): Filter {
    const dependents = this.dependents.get(cover) ?? new Set();
    this.dependents.set(cover, dependents);
    for (const dependent of [filter, ...(this.dependents.get(filter) ?? [])]) {
      dependent.cover = cover;
      dependents.add(dependent);
    }
    this.dependents.delete(filter);
    filter.grantedQos = undefined;
    return filter;
  }

  private detach(filter: Filter): void {
    if (filter.cover) this.dependents.get(filter.cover)?.delete(filter);
    filter.cover = undefined;
    filter.uncovered = false;
    if (this.uncovered.delete(filter) && this.uncovered.size === 0) this.keptCovers.clear();
  }
}

/**
 * Whether `wide` brings every message that `narrow` would. `wide` must match the text of `narrow` read as a topic.
 */
function covers(wide: Filter, narrow: Filter): boolean {
  if (wide === narrow || wide.overriddenByOwner || !getsAll(wide) || !getsAll(narrow)) return false;
  if (wide.grantedQos === undefined || wide.grantedQos < narrow.grantedQos!) return false;
  if (!narrow.matchText.endsWith('#')) return true;
  return (
    wide.matchText.endsWith('#') && wide.matchText.split('/').length <= narrow.matchText.split('/').length
  );
}

/** Whether a filter gets all that it matches. A shared subscription doesn't, nor does one with `nl` (no local). */
function getsAll({ isShared, options }: Filter): boolean {
  return !isShared && !options?.nl;
}
