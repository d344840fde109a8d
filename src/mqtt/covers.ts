import type { Filter } from './filter';
import type { TopicTree } from './topic-tree';

/**
 * Without subscription identifiers, some brokers send a copy of a message for each filter that it matches, and a copy
 * can't be told from a second message. So the broker is left only the widest of nested filters: `a/#` covers `a/+` and
 * `a/b`. A covered filter is still asked for first, for the broker's permission and its retained messages.
 */
export class Covers {
  /** By each cover, the filters whose messages come through it. */
  private readonly dependents = new Map<Filter, Set<Filter>>();
  /** Filters that have lost their cover, and that the broker has yet to grant again. */
  private readonly exposed = new Set<Filter>();
  /** Covers that nobody wants. The broker must keep them until nothing is exposed. */
  private readonly lingering = new Set<string>();

  /** `isOursAlone` says whether no other user of the client wants the filter. */
  constructor(
    private readonly tree: TopicTree<Filter>,
    private readonly isOursAlone: (filter: Filter) => boolean,
  ) {}

  /** The broker has granted a filter. Gives the filters that it no longer needs to hold, which may include this one. */
  grant(filter: Filter, qos: number): Filter[] {
    const unchanged = filter.grantedQos === qos;
    this.detach(filter);
    filter.grantedQos = qos;
    const cover = this.coverOf(filter);
    if (cover && this.isOursAlone(filter)) return [this.attach(filter, cover)];
    if (unchanged || !filter.route.isPattern) return [];
    const redundant = (other: Filter): boolean =>
      other.grantedQos !== undefined && !other.asking && covers(filter, other) && this.isOursAlone(other);
    return this.tree
      .within(filter.matches)
      .filter(redundant)
      .map((other) => this.attach(other, filter));
  }

  /** The filter is leaving the broker. Gives the filters that relied on it and must be asked for again. */
  withdraw(filter: Filter): Filter[] {
    const orphans = [...(this.dependents.get(filter) ?? [])];
    this.dependents.delete(filter);
    this.detach(filter);
    filter.grantedQos = undefined;
    for (const orphan of orphans) {
      orphan.cover = undefined;
      orphan.exposed = true;
      this.exposed.add(orphan);
      this.lingering.add(filter.wire);
    }
    return orphans;
  }

  /** Whether an unwanted filter still carries the messages of others. */
  mustKeep(wire: string): boolean {
    return this.lingering.has(wire);
  }

  /** The connection has ended, and every filter will be asked for again. */
  reset(filters: Iterable<Filter>): void {
    for (const filter of filters) {
      this.detach(filter);
      filter.grantedQos = undefined;
    }
    this.dependents.clear();
  }

  private coverOf(filter: Filter): Filter | undefined {
    return this.tree.match(filter.matches).find((other) => covers(other, filter));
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
    filter.exposed = false;
    if (this.exposed.delete(filter) && this.exposed.size === 0) this.lingering.clear();
  }
}

/** Whether `wide`, which matches the text of `narrow` as a topic, brings all that `narrow` would. */
function covers(wide: Filter, narrow: Filter): boolean {
  if (wide === narrow || wide.displaced || !isPlain(wide) || !isPlain(narrow)) return false;
  if (wide.grantedQos === undefined || wide.grantedQos < narrow.grantedQos!) return false;
  if (!narrow.matches.endsWith('#')) return true;
  return wide.matches.endsWith('#') && wide.matches.split('/').length <= narrow.matches.split('/').length;
}

/** A shared subscription, or one without the client's own messages, gets only some of what it matches. */
function isPlain({ route, matches, options }: Filter): boolean {
  return route.topic === matches && !options?.nl;
}
