import type { Hub } from '../core/hub';
import type { Resumable } from '../util/time-slicing';
import type { Delivery, SubscriptionHandle, Sink } from '../core/route';

/** Makes one handle, whose messages go to `sink`. */
export type Join = (trigger: unknown, sink: Sink) => SubscriptionHandle;

/** Several subscriptions that act as one: confirmed when all are, and over when any is. */
export class Group implements SubscriptionHandle, Sink {
  private readonly members: SubscriptionHandle[] = [];
  private unconfirmed = 0;

  constructor(
    private readonly hub: Hub,
    private readonly sink: Sink,
    triggers: readonly unknown[],
    join: Join,
  ) {
    try {
      for (const trigger of triggers) {
        const member = join(trigger, this);
        this.members.push(member);
        if (!member.confirmed) this.unconfirmed++;
      }
    } catch (error) {
      this.leave();
      throw error;
    }
    // It may have no member on a route through which closing would find it.
    hub.unattached.add(this);
  }

  get confirmed(): boolean {
    return this.unconfirmed === 0;
  }

  get topics(): string[] {
    return this.members.flatMap((member) => member.topics);
  }

  get full(): boolean {
    return this.sink.full;
  }

  leave(): void {
    this.hub.unattached.delete(this);
    for (const member of this.members) member.leave();
  }

  deliver(delivery: Delivery): void {
    this.sink.deliver(delivery);
  }

  confirm(): void {
    if (--this.unconfirmed === 0) this.sink.confirm();
  }

  gap(): void {
    this.sink.gap();
  }

  whenDrained(waiter: Resumable): boolean {
    return this.sink.whenDrained(waiter);
  }

  lose(error: Error): boolean {
    return this.sink.lose(error);
  }

  fail(error: unknown): void {
    this.sink.fail(error);
  }

  close(endIterators: boolean): void {
    this.sink.close(endIterators);
  }
}
