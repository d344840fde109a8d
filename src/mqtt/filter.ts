import { createHash } from 'node:crypto';
import type { IClientSubscribeOptions } from 'mqtt';
import type { Route, Subscription } from '../core/route';
import type { AsyncContext } from '../util/async-context';
import { Queue } from '../util/queue';
import type { RetainedMessageTracker } from './retained-message-tracker';
import { splitShare } from './topics';

const MAX_IDENTIFIER = 2 ** 28 - 1;

/** A new subscriber for which no SUBSCRIBE has been sent yet. */
export interface PendingSubscriber {
  readonly subscription: Subscription;
  /** This is unset until `subscribeOptions` has returned its result. */
  options: IClientSubscribeOptions | undefined;
}

/**
 * The state of one topic filter's subscription at the broker. There is one for each route, which is the engine's list
 * of subscribers to that filter. The route numbers its subscribers in order, and such a number is a serial.
 */
export class Filter {
  /** The filter as it is sent to the broker, with the engine's prefix. */
  readonly wireFilter: string;
  /** The part of the filter that is matched against topics, without the prefix or a `$share` part. */
  readonly matchText: string;
  /** The options of the first subscriber, with the highest QoS that any subscriber has asked for. */
  options: IClientSubscribeOptions | undefined;
  /** The serial of the last subscriber whose options have been merged into `options`. */
  lastAcceptedSerial = 0;
  /** Whether a SUBSCRIBE has been sent, so that the broker may hold the filter. */
  sent = false;
  /**
   * Whether a SUBSCRIBE is unanswered. Only one is sent at a time, and subscribers that come meanwhile share the
   * next.
   */
  awaitingSuback = false;
  /** Whether the application has removed or replaced this subscription by using the client directly. */
  overriddenByOwner = false;
  /** The QoS at which the broker holds the filter on this connection. It is tracked only for `CoveringFilters`. */
  grantedQos: number | undefined;
  /** The wider filter that the broker holds instead of this one, if there is one. */
  cover: Filter | undefined;
  /** Whether the filter's cover is being removed, so that the broker must hold the filter itself again. */
  uncovered = false;
  /** How many connections in a row have ended before the filter's SUBSCRIBE was answered. */
  disconnects = 0;
  /** How many of those connections ended while that SUBSCRIBE was the only unanswered request. */
  soloDisconnects = 0;
  /** The async contexts of the subscribers, which are kept for `onMQTTSubscribe` until the first grant. */
  contexts: WeakMap<Subscription, AsyncContext> | undefined;
  /** This is set while retained messages are expected after a SUBSCRIBE. */
  retainedTracker: RetainedMessageTracker | undefined;
  private pendingSubscribers: Queue<PendingSubscriber> | undefined;
  private cachedIdentifier: number | undefined;

  constructor(
    readonly route: Route,
    prefix: string,
  ) {
    const [share, rest] = splitShare(route.topic);
    this.wireFilter = share + prefix + rest;
    this.matchText = rest;
  }

  /** Whether it is a shared subscription, whose messages the broker divides among a group. */
  get isShared(): boolean {
    return this.route.topic !== this.matchText;
  }

  /**
   * The MQTT 5 subscription identifier. It is a hash of the filter, so that it is still valid in a persistent session
   * that another process began.
   */
  get identifier(): number {
    this.cachedIdentifier ??=
      createHash('sha256').update(this.wireFilter).digest().readUInt32BE() % MAX_IDENTIFIER;
    return this.cachedIdentifier + 1;
  }

  /**
   * Whether a SUBSCRIBE is needed: for new subscribers, after a reconnect, or because the filter has lost its cover.
   */
  get needsSubscribe(): boolean {
    const { route, lastAcceptedSerial } = this;
    return (
      this.uncovered || lastAcceptedSerial > route.confirmedUpTo || (lastAcceptedSerial > 0 && !route.live)
    );
  }

  addPending(pending: PendingSubscriber): void {
    (this.pendingSubscribers ??= new Queue()).push(pending);
  }

  /**
   * Merges the options of the pending subscribers in order, and stops at the first whose options aren't known yet.
   */
  acceptPending(): void {
    const { pendingSubscribers } = this;
    for (let next; (next = pendingSubscribers?.first); pendingSubscribers.shift()) {
      const { subscription, options } = next;
      if (!subscription.sink) continue;
      if (!options) return;
      this.lastAcceptedSerial = subscription.serial;
      if (!this.options || options.qos > this.options.qos) {
        this.options = { ...(this.options ?? options), qos: options.qos };
      }
    }
    this.pendingSubscribers = undefined;
  }
}
