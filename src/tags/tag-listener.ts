import type { Delivery } from '../core/delivery';
import type { Hub } from '../core/hub';
import type { Route, Subscription } from '../core/route';
import type { Sink } from '../core/sink';
import type { TopicLog } from '../core/transport';
import { CursorSet } from '../durable/cursor-set';
import { Follower } from '../durable/follower';
import { isBefore, isSamePosition } from '../durable/position';
import { PubSubError } from '../errors';
import { within } from '../util/promises';
import { quote } from '../util/quote';
import { decodeTagMessage, type TagMessage } from './tag-message';
import type { TagTopic } from './tag-topic';
import { ServerIdentity } from './server-identity';
import { Waiters } from './waiters';

/** How long a message that is known to be stored may take to arrive, before it is read from the history. */
const ARRIVAL_WAIT_MS = 1000;
/** How long a replay waits for earlier revocations. After that it goes on, and only the guarded subscribers wait. */
const REPLAY_WAIT_MS = 250;
/** How long an MQTT broker may take to deliver a message that it has acknowledged. */
const PROOF_WAIT_MS = 5000;
/** A broker may also answer a forbidden publish by disconnecting, so a lost connection excuses only a few attempts. */
const PROOF_ATTEMPTS = 3;

/** What a `TagListener` reports. */
export interface TagObserver {
  /** `wasMissed` says that it comes from the history, after an interruption. */
  onMessage(message: TagMessage, wasMissed: boolean): void;
  /** Some messages may have been missed, and there is no way to learn which. */
  onLoss(): void;
  /** The history is whole as far as can be seen, but a failover or a restart may have dropped its latest entries. */
  onServerChange(): void;
  /** The listener's `isCurrent` has changed. */
  onCurrentChange?(): void;
  /** The server refuses the subscription. The listener has stopped. */
  onFailure(error: unknown): void;
  /** The engine was closed. The listener has stopped. */
  onClose(): void;
}

/**
 * Subscribes to a `TagTopic`, and knows at every moment whether it can vouch for having had all of its messages.
 *
 * While the connection lasts, order does the work: a message arrives before any event that was published after it.
 * The rest of this class is for the times when that isn't so.
 */
export class TagListener implements Sink {
  readonly full = false;
  /** Whether the observer has had every message so far. Guarded subscribers are given events only then. */
  isCurrent = false;
  readonly route: Route;
  private readonly log: TopicLog | undefined;
  /** Its place in the topic's history, if there is one. */
  readonly follower: Follower | undefined;
  private readonly subscription: Subscription;
  private isBehind = false;
  private stopped = false;
  /** Work that must finish before `isCurrent` can be true. */
  private readonly holds = new Set<Promise<void>>();
  private readonly server: ServerIdentity;
  private mustIdentifyServer = true;
  private interruptions = 0;
  /** They are notified when a message arrives or the state changes. */
  private readonly waiters = new Waiters();
  private lastSync = Promise.resolve();
  /** The sync that hasn't begun yet, which every caller of `sync` shares. */
  private nextSync: Promise<void> | undefined;

  constructor(
    private readonly hub: Hub,
    private readonly topic: TagTopic,
    private readonly observer: TagObserver,
  ) {
    this.log = topic.history;
    this.server = new ServerIdentity(hub.limits.heartbeat);
    const route = (this.route = topic.open());
    this.follower =
      this.log && new Follower(route, this, new CursorSet(undefined, 1, false), undefined, false);
    this.subscription = topic.subscribe(this.follower ?? this);
    topic.listener = this;
    if (this.log && topic.subject === 'revocations') hub.application.barriers.add(this.barrier);
  }

  /** Whether new messages arrive as they are made, and no earlier one is still being read. */
  private get isLive(): boolean {
    return this.route.live && !this.isBehind;
  }

  /**
   * Resolves once the observer has been told of every message that was stored before this call, or of their loss.
   * Where nothing is stored, it waits only until the listener is subscribed. It also resolves if the listener stops.
   */
  sync(): Promise<void> {
    return (this.nextSync ??= this.lastSync =
      this.lastSync.then(() => {
        this.nextSync = undefined;
        return this.catchUp();
      }));
  }

  stop(): void {
    this.stopped = true;
    this.topic.listener = undefined;
    this.hub.application.barriers.delete(this.barrier);
    this.subscription.leave();
    this.waiters.close();
  }

  // The topic, the route or the follower calls these, which `RouteOwner` and `Sink` describe.

  deliver({ payload, position }: Delivery): void {
    const message = decodeTagMessage(payload as string);
    this.topic.hasDelivered = true;
    if (message && this.log && !position) this.topic.warnOfUnstored();
    if (message) this.observer.onMessage(message, this.subscription.confirmed && !this.isLive);
    else this.observer.onLoss();
    this.waiters.notify();
  }

  confirm(): void {
    this.update();
  }

  onInterrupt(): void {
    this.interruptions++;
    this.mustIdentifyServer = true;
    this.update();
  }

  setBehind(isBehind: boolean): void {
    this.isBehind = isBehind;
    this.update();
  }

  gap(): void {
    this.observer.onLoss();
    this.update();
  }

  lose(): boolean {
    this.observer.onLoss();
    // The messages that are left in the history still apply.
    return false;
  }

  whenDrained(): boolean {
    return false;
  }

  fail(error: unknown): void {
    this.observer.onFailure(error);
  }

  close(): void {
    this.stop();
    this.observer.onClose();
  }

  private update(): void {
    if (this.stopped) return;
    if (this.log && this.mustIdentifyServer && this.route.live) {
      this.mustIdentifyServer = false;
      return this.holdUntil(this.identifyServer(this.log));
    }
    const isCurrent = this.isLive && this.holds.size === 0;
    this.waiters.notify();
    if (isCurrent === this.isCurrent) return;
    this.isCurrent = isCurrent;
    this.observer.onCurrentChange?.();
  }

  private holdUntil(work: Promise<void>): void {
    if (this.holds.has(work)) return;
    this.holds.add(work);
    this.update();
    void work.then(() => {
      this.holds.delete(work);
      this.update();
    });
  }

  private async identifyServer(log: TopicLog): Promise<void> {
    const id = await log.serverId(this.route);
    if (!this.stopped && this.server.mayHaveLostWrites(id)) this.observer.onServerChange();
  }

  /** Keeps what was read from Redis from overtaking an earlier revocation. */
  private readonly barrier = async (): Promise<void> => {
    const synced = this.sync();
    if (!this.isLive || !(await within(REPLAY_WAIT_MS, synced))) this.holdUntil(synced);
  };

  private async catchUp(): Promise<void> {
    const { log, route, waiters } = this;
    await waiters.until(() => this.isLive);
    if (this.hub.transport.mayWithholdMessages) return this.proveDelivery();
    if (!log || this.stopped || (await this.reachesHead(log).catch(() => false))) return;
    // A message is overdue, so the connection may be dead without our knowing. The history can tell what it held.
    if (route.live && !this.stopped) route.feed!.recover();
    await waiters.until(() => this.isLive);
  }

  /** Whether the latest message in the history has arrived, or does so soon. */
  private async reachesHead(log: TopicLog): Promise<boolean> {
    const follower = this.follower!;
    const start = follower.position!;
    let head = await log.head(this.route);
    if (head && isSamePosition(head, start)) return true;
    // The history was flushed, so it can't say what was sent before. If an empty message that is sent now
    // arrives, then so has everything before it. It may arrive long before the replicas have confirmed it.
    if (!head?.seq) {
      const { position } = follower;
      await Promise.race([this.topic.sendEmpty(), this.waiters.until(() => follower.position !== position)]);
      head = await log.head(this.route);
    }
    // A head that isn't beyond what we had before asking is of another history, as on the new primary in a failover.
    if (!head || !isBefore(start, head)) return false;
    const hasHadHead = (): boolean =>
      isSamePosition(head, follower.position) || isBefore(head, follower.position!);
    return hasHadHead() || this.waiters.within(ARRIVAL_WAIT_MS, hasHadHead);
  }

  /**
   * An MQTT broker may grant a subscription and then withhold its messages, as Mosquitto does for its ACL file. So an
   * listener's sync waits until the engine has had one message, and sends an empty one for the purpose.
   */
  private async proveDelivery(): Promise<void> {
    const { hub, waiters } = this;
    const isProven = (): boolean => this.stopped || this.topic.hasDelivered;
    for (let attempt = 1; !isProven(); attempt++) {
      const { interruptions } = this;
      let cause: unknown;
      await this.topic.sendEmpty().catch((error: unknown) => (cause = error));
      const wasInterrupted = (): boolean => interruptions !== this.interruptions;
      const waitMs = Math.min(PROOF_WAIT_MS, hub.limits.publishTimeout);
      if (!cause) await waiters.within(waitMs, () => isProven() || wasInterrupted());
      if (!isProven() && (!wasInterrupted() || attempt === PROOF_ATTEMPTS)) {
        const text = `No ${this.topic.subject} arrive. The broker must let this client publish and read ${quote(this.topic.name)}`;
        return hub.refuse(this.route, new PubSubError('SUBSCRIBE_REFUSED', text, { cause }));
      }
      await waiters.until(() => this.isLive);
    }
  }
}
