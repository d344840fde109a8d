import type { IPublishPacket } from 'mqtt';
import type { Hub } from '../core/hub';
import { startInterval, stopTimer, type Timer } from '../util/timers';
import type { Filter } from './filter';
import { RetainedMessageTracker } from './retained-message-tracker';
import type { Session } from './session';
import { TopicTree } from './topic-tree';

/** A subscriber has had its retained messages once none has come for this long. */
const RETAINED_MS = 2500;

/** Takes each message to the routes, and the subscribers, that it is for. */
export class Inbox {
  /** Whether the broker says which subscriptions a message is for, as it can on protocol 5. */
  identified = false;
  readonly tree = new TopicTree<Filter>();
  private readonly expecting = new Set<Filter>();
  private timer: Timer | undefined;
  private readonly detach: () => void;

  constructor(
    private readonly hub: Hub,
    { client }: Session,
    private readonly prefix: string,
  ) {
    this.detach = client.listen({
      message: (topic: string, body: Buffer, packet?: IPublishPacket) => this.receive(topic, body, packet),
    });
  }

  add(filter: Filter): void {
    this.tree.add(filter.matches, filter);
  }

  remove(filter: Filter): void {
    this.tree.remove(filter.matches, filter);
    this.forget(filter);
  }

  /** A SUBSCRIBE goes out. After a reconnect, what the broker retains may be news to everyone. */
  expectRetained(filter: Filter): void {
    const { live, confirmedUpTo } = filter.route;
    if (!live || !filter.newcomers) filter.newcomers = new RetainedMessageTracker(live ? confirmedUpTo : 0);
    filter.newcomers.admit(filter.admitted);
    this.expecting.add(filter);
    this.timer ??= startInterval(() => this.age(), RETAINED_MS).unref();
  }

  close(): void {
    this.detach();
    stopTimer(this.timer);
  }

  private receive(wireTopic: string, body: Buffer, packet: IPublishPacket | undefined): void {
    const { hub, prefix } = this;
    if (!wireTopic.startsWith(prefix)) return;
    const topic = wireTopic.slice(prefix.length);
    for (const filter of this.tree.match(topic)) {
      if (this.identified && packet && !isFor(filter, packet)) continue;
      const { route, newcomers } = filter;
      if (!packet?.retain) {
        newcomers?.note(topic, route.confirmedUpTo);
        hub.receive(route, topic, body);
      } else if (newcomers) {
        const after = newcomers.claim(topic);
        if (after < newcomers.last)
          route.dispatchBetween(after, newcomers.last, hub.decode(body, route.metaFor(topic)));
      }
    }
  }

  private age(): void {
    for (const filter of this.expecting) {
      if (filter.route.live && filter.newcomers!.age(filter.route.confirmedUpTo)) this.forget(filter);
    }
  }

  private forget(filter: Filter): void {
    filter.newcomers = undefined;
    if (!this.expecting.delete(filter) || this.expecting.size > 0) return;
    stopTimer(this.timer);
    this.timer = undefined;
  }
}

function isFor({ identifier }: Filter, { properties }: IPublishPacket): boolean {
  const named = properties?.subscriptionIdentifier;
  return Array.isArray(named) ? named.includes(identifier) : named === identifier;
}
