import type { IPublishPacket } from 'mqtt';
import type { Hub } from '../core/hub';
import { startInterval, stopTimer, type Timer } from '../util/timers';
import type { Filter } from './filter';
import type { FilterTable } from './filter-table';
import { RetainedMessageTracker } from './retained-message-tracker';
import type { MqttSession } from './session';

/** A subscriber is assumed to have had all its retained messages once none has arrived for this long. */
const RETAINED_QUIET_MS = 2500;

/**
 * Receives the client's messages, and delivers each to the routes whose filters match. A retained message goes only
 * to the subscribers that haven't had it.
 */
export class Inbox {
  private readonly expectingRetained = new Set<Filter>();
  private timer: Timer | undefined;

  constructor(
    private readonly hub: Hub,
    session: MqttSession,
    private readonly prefix: string,
    private readonly table: FilterTable,
  ) {
    session.listen({
      message: (topic: string, body: Buffer, packet?: IPublishPacket) => this.receive(topic, body, packet),
    });
  }

  /**
   * Prepares for the retained messages that a SUBSCRIBE will bring. They are for the new subscribers only, except
   * after a reconnect, when they may be new to everyone.
   */
  expectRetained(filter: Filter): void {
    const { live, confirmedUpTo } = filter.route;
    if (!live || !filter.retainedTracker)
      filter.retainedTracker = new RetainedMessageTracker(live ? confirmedUpTo : 0);
    filter.retainedTracker.onSubscribeSent(filter.lastAcceptedSerial);
    this.expectingRetained.add(filter);
    this.timer ??= startInterval(() => this.age(), RETAINED_QUIET_MS).unref();
  }

  close(): void {
    stopTimer(this.timer);
  }

  private receive(wireTopic: string, body: Buffer, packet: IPublishPacket | undefined): void {
    const { hub, prefix, table } = this;
    if (!wireTopic.startsWith(prefix)) return;
    const topic = wireTopic.slice(prefix.length);
    for (const filter of table.tree.match(topic)) {
      if (table.usesSubscriptionIds && packet && !isFor(filter, packet)) continue;
      const { route, retainedTracker } = filter;
      if (!packet?.retain) {
        retainedTracker?.recordDelivery(topic, route.confirmedUpTo);
        hub.receive(route, topic, body);
      } else if (retainedTracker) {
        const after = retainedTracker.claim(topic);
        if (after < retainedTracker.lastSerial)
          route.dispatchBetween(
            after,
            retainedTracker.lastSerial,
            route.owner.decode(body, route.metaFor(topic)),
          );
      }
    }
  }

  private age(): void {
    for (const filter of this.expectingRetained) {
      if (filter.route.live && filter.retainedTracker!.age(filter.route.confirmedUpTo)) this.forget(filter);
    }
  }

  /** Stops expecting retained messages for a filter. */
  forget(filter: Filter): void {
    filter.retainedTracker = undefined;
    if (!this.expectingRetained.delete(filter) || this.expectingRetained.size > 0) return;
    stopTimer(this.timer);
    this.timer = undefined;
  }
}

function isFor({ identifier }: Filter, { properties }: IPublishPacket): boolean {
  const identifiers = properties?.subscriptionIdentifier;
  return Array.isArray(identifiers) ? identifiers.includes(identifier) : identifiers === identifier;
}
