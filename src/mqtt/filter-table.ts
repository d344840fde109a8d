import { isInternalTopic } from '../core/reserved-names';
import type { Route } from '../core/route';
import type { Filter } from './filter';
import type { RegisteredSubscriber } from './shared-client-registry';
import { TopicTree } from './topic-tree';
import { overlap } from './topics';

/** The filters that one engine wants, and which of them may differ from what the broker holds. */
export class FilterTable implements RegisteredSubscriber {
  /** Whether the broker says which subscriptions a message is for, as it can on protocol 5. */
  usesSubscriptionIds = false;
  readonly filters = new Map<string, Filter>();
  readonly byRoute = new Map<Route, Filter>();
  readonly tree = new TopicTree<Filter>();
  readonly changed = new Set<Filter>();
  private readonly shared = new Set<Filter>();

  constructor(private readonly onChanged: () => void) {}

  add(filter: Filter): void {
    this.filters.set(filter.wireFilter, filter);
    this.byRoute.set(filter.route, filter);
    this.tree.add(filter.matchText, filter);
    if (filter.isShared) this.shared.add(filter);
  }

  delete(filter: Filter): void {
    this.filters.delete(filter.wireFilter);
    this.byRoute.delete(filter.route);
    this.tree.remove(filter.matchText, filter);
    this.shared.delete(filter);
    this.changed.delete(filter);
  }

  markChanged(filter: Filter): void {
    if (!this.byRoute.has(filter.route)) return;
    this.changed.add(filter);
    this.onChanged();
  }

  /**
   * Whether a new filter overlaps another, and one of the two is shared. Without subscription identifiers, the shared
   * one would get the other's messages too, which its group has given to other members.
   */
  overlapsShare(filter: Filter): boolean {
    if (isInternalTopic(filter.route.topic)) return false;
    for (const other of (filter.isShared ? this.filters : this.shared).values()) {
      if (!isInternalTopic(other.route.topic) && overlap(filter.matchText, other.matchText)) return true;
    }
    return false;
  }
}
