import { isInterrupting } from '../subscription/interruption';
import type { Outlet } from '../subscription/produced-iterator';
import { afterTurn, startTimeout, stopTimer, type Timer } from '../util/timers';
import type { Identity } from './arguments';
import type { Membership } from './local-members';
import type { PacedRoom, Pacer } from './pacer';
import { type ReplicaOwner, RoomReplica } from './room-replica';
import { newestOf, MemberRoster } from './roster';
import type { PresenceSession } from './session';
import type { Store } from './store';
import type { Timing } from './timing';
import type { PresenceResult } from './types';

/**
 * While watchers wait for their turn, the roster moves on only after this share of them has been served. Each watcher
 * keeps the roster that it was given, so this bounds the number of rosters in memory.
 */
const SHARE_PER_ROSTER = 1 / 16;

/** What all the rooms of one presence share. */
export interface RoomContext {
  readonly store: Store;
  readonly session: PresenceSession;
  readonly timing: Timing;
  /** How long a member stays whose client is expected back. */
  readonly linger: number;
  readonly pacer: Pacer;
  report(error: unknown): void;
  /** The room's replica has changed. */
  onChange(room: Room): void;
  /** The room has lost its last watcher. */
  onEmpty(room: Room): void;
}

interface RoomWatcher {
  readonly outlet: Outlet<PresenceResult>;
  readonly membership: Membership | undefined;
  /** What the watcher's latest result shows. */
  latest: MemberRoster | undefined;
  /** What the result before that showed. While the latest is unread, this is what the watcher knows. */
  previous: MemberRoster | undefined;
}

/** This server's watchers of one room. It turns the replica's changes into their results. */
export class Room implements ReplicaOwner, PacedRoom {
  readonly replica: RoomReplica;
  private readonly watchers = new Set<RoomWatcher>();
  /** The watchers that wait for their first result. They are served before the others. */
  private readonly newcomers = new Set<RoomWatcher>();
  /** The watchers that wait for a later result. The one that has waited longest comes first. */
  private readonly behind = new Set<RoomWatcher>();
  /** How many of those are to be served before the next flush. */
  private owed = 0;
  private roster: MemberRoster;
  /** The data of the roster's members, as it is stored. */
  private readonly listed = new Map<string, string>();
  /** The members that the roster may be wrong about. */
  private readonly changedIds = new Set<string>();
  private isFlushDue = false;
  /** Runs from a flush that had results to give until the next may follow. */
  private mergeTimer: Timer | undefined;

  constructor(
    readonly name: string,
    private readonly context: RoomContext,
  ) {
    this.roster = new MemberRoster(name);
    this.replica = new RoomReplica(name, context.store, context.timing.lease, this);
  }

  get size(): number {
    return this.roster.members.length;
  }

  /** Adds a watcher, and returns a function that removes it. */
  watch(identity: Identity | undefined, outlet: Outlet<PresenceResult>): () => void {
    const membership = identity && {
      ...identity,
      room: this.name,
      joinedAt: 0,
      serial: 0,
      onStored: (): void => this.requestFlush(),
      onRefused: (error: unknown): void => outlet.fail(error),
    };
    const watcher = { outlet, membership, latest: undefined, previous: undefined };
    this.watchers.add(watcher);
    if (membership) this.context.session.join(membership);
    else this.requestFlush();
    return () => this.remove(watcher);
  }

  onChange(ids: Iterable<string>): void {
    for (const id of ids) this.changedIds.add(id);
    this.context.onChange(this);
    this.requestFlush();
  }

  onGap(): void {
    this.context.session.beat();
  }

  onReadError(error: unknown): void {
    if (!this.replica.isLoaded) this.onFailure(error);
    this.context.report(error);
  }

  onFailure(error: unknown): void {
    for (const { outlet } of Array.from(this.watchers)) outlet.fail(error);
  }

  serve(limit: number): number {
    let served = 0;
    for (const waiting of [this.newcomers, this.behind]) {
      for (const watcher of waiting) {
        if (served === limit) break;
        served++;
        waiting.delete(watcher);
        if (waiting === this.behind) this.owed--;
        give(watcher, this.roster);
      }
    }
    this.flushIfDue();
    return served;
  }

  /** Lets go of everything, and tells the watchers nothing. */
  close(): void {
    for (const watchers of [this.watchers, this.newcomers, this.behind]) watchers.clear();
    this.isFlushDue = false;
    this.replica.close();
    stopTimer(this.mergeTimer);
  }

  private remove(watcher: RoomWatcher): void {
    if (!this.watchers.delete(watcher)) return;
    this.newcomers.delete(watcher);
    this.behind.delete(watcher);
    const { membership } = watcher;
    if (membership) this.context.session.leave(membership, isInterrupting() ? this.context.linger : 0);
    if (this.watchers.size === 0) return this.context.onEmpty(this);
    if (!membership) return;
    // If the store has lost this member, no update will say that it has left.
    this.changedIds.add(membership.id);
    this.requestFlush();
  }

  private requestFlush(): void {
    if (this.isFlushDue || !this.replica.isLoaded) return;
    this.isFlushDue = true;
    if (!this.mergeTimer) afterTurn(() => this.flushIfDue());
  }

  /** Brings the roster up to date, and queues the watchers that lack it. */
  private flushIfDue(): void {
    const { newcomers, behind } = this;
    if (!this.isFlushDue || this.mergeTimer || newcomers.size > 0) return;
    if (this.owed > 0 && behind.size > 0) return;
    this.isFlushDue = false;
    this.updateRoster();
    for (const watcher of this.watchers) {
      if (watcher.latest && watcher.latest !== this.roster) behind.add(watcher);
      else if (!watcher.latest && this.isListed(watcher.membership)) newcomers.add(watcher);
    }
    if (newcomers.size + behind.size === 0) return;
    this.owed = behind.size * SHARE_PER_ROSTER;
    this.mergeTimer = startTimeout(() => this.endMerging(), this.context.timing.merge);
    this.context.pacer.add(this);
  }

  private endMerging(): void {
    this.mergeTimer = undefined;
    this.flushIfDue();
  }

  private updateRoster(): void {
    const changes = new Map<string, string | undefined>();
    for (const id of this.changedIds) {
      const data = newestOf(this.replica.entriesOf(id)?.values() ?? [])?.data;
      if (data === this.listed.get(id)) continue;
      // This server knows that its own members are there, even if the others have taken it for dead.
      if (data === undefined && this.context.session.members.has(this.name, id)) continue;
      changes.set(id, data);
      if (data === undefined) this.listed.delete(id);
      else this.listed.set(id, data);
    }
    this.changedIds.clear();
    if (changes.size > 0) this.roster = this.roster.with(changes);
  }

  /** A member's first result waits until the member is in it. */
  private isListed(membership: Membership | undefined): boolean {
    if (!membership) return true;
    const entry = this.replica.entriesOf(membership.id)?.get(this.context.session.id);
    return membership.serial > 0 && entry !== undefined && entry.serial >= membership.serial;
  }
}

function give(watcher: RoomWatcher, roster: MemberRoster): void {
  if (!watcher.outlet.hasUnread) watcher.previous = watcher.latest;
  const { previous } = watcher;
  watcher.latest = roster;
  watcher.outlet.put(() => roster.resultSince(previous));
}
