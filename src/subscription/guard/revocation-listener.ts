import type { Delivery, Position } from '../../core/delivery';
import type { Hub } from '../../core/hub';
import { REVOCATION_TOPIC } from '../../core/internal-topics';
import type { Route, Subscription } from '../../core/route';
import type { Sink } from '../../core/sink';
import type { RevocationLog } from '../../core/transport';
import { CursorSet } from '../../durable/cursor-set';
import { Follower } from '../../durable/follower';
import { isBefore, isSamePosition } from '../../durable/position';
import { type Deferred, deferred, within } from '../../util/promises';
import { decodeRevocation, encodeRevocation, type Revocation } from './revocation-message';

/** How long a revocation that is known to be stored may take to arrive, before it is read from the history. */
const ARRIVAL_WAIT_MS = 1000;
/** How long a replay waits for earlier revocations. After that it goes on, and only the guarded subscribers wait. */
const REPLAY_WAIT_MS = 250;

/** What a `RevocationListener` reports. */
export interface RevocationObserver {
  /** `wasMissed` says that it comes from the history, after an interruption. */
  onRevocation(revocation: Revocation, wasMissed: boolean): void;
  /** Some revocations may have been missed, and there is no way to learn which. */
  onLoss(): void;
  /** The history is whole as far as can be seen, but a failover or a restart may have dropped its latest entries. */
  onServerChange(): void;
  /** The listener's `isCurrent` has changed. */
  onCurrentChange(): void;
  /** The server refuses to tell of revocations. The listener has stopped. */
  onFailure(error: unknown): void;
}

/**
 * Subscribes to revocations, and knows at every moment whether it can vouch for having had them all.
 *
 * While the connection lasts, order does the work: a revocation arrives before any event that was published after it.
 * The rest of this class is for the times when that isn't so.
 */
export class RevocationListener implements Sink {
  readonly full = false;
  /** Whether guarded subscribers may be given events now. */
  isCurrent = false;
  readonly route: Route;
  private readonly log: RevocationLog | undefined;
  private readonly follower: Follower | undefined;
  private readonly subscription: Subscription;
  private isBehind = false;
  private stopped = false;
  /** Work that must finish before `isCurrent` can be true. */
  private readonly holds = new Set<Promise<void>>();
  private serverId: string | undefined;
  private mustIdentifyServer = true;
  /** Resolves when a revocation arrives or the state changes. */
  private nextChange: Deferred<void> | undefined;
  private lastSync = Promise.resolve();
  /** The sync that hasn't begun yet, which every caller of `sync` shares. */
  private nextSync: Promise<void> | undefined;

  constructor(
    private readonly hub: Hub,
    private readonly observer: RevocationObserver,
  ) {
    this.log = hub.transport.revocationLog;
    const route = (this.route = hub.routeFor(REVOCATION_TOPIC, this.log ? 'durable' : 'plain'));
    this.follower =
      this.log && new Follower(route, this, new CursorSet(undefined, 1, false), undefined, false);
    this.subscription = hub.attach(route, this.follower ?? this);
    hub.transport.join?.(this.subscription, REVOCATION_TOPIC, undefined);
    if (this.log) hub.beforeReplay = () => this.beforeReplay();
  }

  /** Whether new revocations arrive as they are made, and no earlier one is still being read. */
  private get isLive(): boolean {
    return this.route.live && !this.isBehind;
  }

  /**
   * Resolves once the observer has been told of every revocation that was stored before this call, or of their loss.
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
    this.hub.beforeReplay = undefined;
    this.subscription.leave();
    this.notifyWaiters();
  }

  // The route or the follower calls these, which `Sink` describes.

  deliver({ payload }: Delivery): void {
    const revocation = decodeRevocation(payload as string);
    if (revocation) this.observer.onRevocation(revocation, this.subscription.confirmed && !this.isLive);
    else this.observer.onLoss();
    this.notifyWaiters();
  }

  confirm(): void {
    this.update();
  }

  interrupted(): void {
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
    // The revocations that are left in the history still apply.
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
  }

  private update(): void {
    if (this.stopped) return;
    if (this.log && this.mustIdentifyServer && this.route.live) {
      this.mustIdentifyServer = false;
      return this.holdUntil(this.identifyServer(this.log));
    }
    const isCurrent = this.isLive && this.holds.size === 0;
    this.notifyWaiters();
    if (isCurrent === this.isCurrent) return;
    this.isCurrent = isCurrent;
    this.observer.onCurrentChange();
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

  private async identifyServer(log: RevocationLog): Promise<void> {
    const id = await log.serverId(this.route);
    const earlier = this.serverId;
    this.serverId = id ?? earlier;
    if (!this.stopped && earlier !== undefined && earlier !== this.serverId) this.observer.onServerChange();
  }

  private async beforeReplay(): Promise<void> {
    const synced = this.sync();
    if (!this.isLive || !(await within(REPLAY_WAIT_MS, synced))) this.holdUntil(synced);
  }

  private async catchUp(): Promise<void> {
    const { log, route } = this;
    await this.waitUntil(() => this.isLive);
    if (!log || this.stopped || (await this.reachesHead(log).catch(() => false))) return;
    // A revocation is overdue, so the connection may be dead without our knowing. The history can tell what it held.
    if (route.live && !this.stopped) {
      route.interrupt();
      route.feed!.sync();
    }
    await this.waitUntil(() => this.isLive);
  }

  /** Whether the latest revocation in the history has arrived, or does so soon. */
  private async reachesHead(log: RevocationLog): Promise<boolean> {
    let head = await log.head(this.route);
    if (head && this.hasHad(head)) return true;
    // The history was flushed, so it can't say what was sent before. If an empty revocation that is sent now
    // arrives, then so has everything before it.
    if (!head?.seq) {
      await this.hub.publishInternal(REVOCATION_TOPIC, encodeRevocation({ from: '', tags: [] }));
      head = await log.head(this.route);
    }
    if (!head) return false;
    let isOverdue = false;
    const arrival = this.waitUntil(() => isOverdue || this.hasHad(head));
    isOverdue = !(await within(ARRIVAL_WAIT_MS, arrival));
    return !isOverdue;
  }

  private hasHad(head: Position): boolean {
    const position = this.follower!.position;
    return position !== undefined && (isSamePosition(position, head) || isBefore(head, position));
  }

  private async waitUntil(condition: () => boolean): Promise<void> {
    while (!this.stopped && !condition()) await (this.nextChange ??= deferred()).promise;
  }

  private notifyWaiters(): void {
    this.nextChange?.resolve();
    this.nextChange = undefined;
  }
}
