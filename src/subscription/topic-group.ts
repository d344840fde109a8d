import type { Hub } from '../core/hub';
import type { RouteSink, Sink, SubscriptionHandle } from '../core/sink';

/** Makes an iterator's several topics act as one subscription, which is confirmed when all of them are. */
export class TopicGroup implements SubscriptionHandle {
  private readonly members: SubscriptionHandle[] = [];
  /** Every member before this index has been confirmed. */
  private confirmedCount = 0;

  constructor(
    private readonly hub: Hub,
    private readonly sink: Sink,
    triggers: readonly unknown[],
    subscribeOne: (trigger: unknown) => SubscriptionHandle,
  ) {
    try {
      for (const trigger of triggers) this.members.push(subscribeOne(trigger));
    } catch (error) {
      this.leave();
      throw error;
    }
    // An empty group, or one that a subclass is still subscribing, is on no route where `close()` would find it.
    hub.unattached.add(sink);
  }

  get confirmed(): boolean {
    while (this.members[this.confirmedCount]?.confirmed) this.confirmedCount++;
    return this.confirmedCount === this.members.length;
  }

  get topics(): string[] {
    return this.members.flatMap((member) => member.topics);
  }

  get sinks(): (RouteSink | undefined)[] {
    return this.members.flatMap((member) => member.sinks);
  }

  get skipped(): number {
    return this.members.reduce((sum, member) => sum + (member.skipped ?? 0), 0);
  }

  leave(): void {
    this.hub.unattached.delete(this.sink);
    for (const member of this.members) member.leave();
  }
}
