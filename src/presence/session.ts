import { randomBytes } from 'node:crypto';
import type { Hub } from '../core/hub';
import { PubSubError } from '../errors';
import { type Deferred, deferred } from '../util/promises';
import { quote } from '../util/quote';
import { afterTurn, now, startInterval, stopTimer, type Timer } from '../util/timers';
import { type Membership, LocalMembers, type PendingChange } from './local-members';
import { MAX_ROOM_ENTRIES, type Store, type SessionWrite, type WriteResult } from './store';
import type { Timing } from './timing';

/** Earlier sessions past this number aren't ended by their own server, but when their leases run out. */
const MAX_SESSIONS_TO_END = 16;

/** The rooms that this server watches, as its session sees them. */
export interface SessionOwner {
  /** Called for each heartbeat. It gives the rooms whose versions are to be compared with the store's. */
  beforeHeartbeat(): SessionWrite['checks'];
  /** The store has answered a heartbeat. If it has compared nothing, there is no version. */
  afterHeartbeat(storeVersion: number | undefined, outdated: SessionWrite['checks']): void;
  /** The engine is closing. */
  onClose(): void;
}

/** Keeps the store's copy of this server's members right, and alive. It has at most one write in flight. */
export class PresenceSession {
  id = newSessionId();
  readonly members = new LocalMembers();
  private storedSerial = 0;
  /** Serials go on across sessions, and a refused write's isn't used again, because it may have been stored. */
  private lastSerial = 0;
  private sessionsToEnd: string[] = [];
  private isActive = false;
  /** Set until the first answer after a time without watchers, which is late without any outage. */
  private wasInactive = false;
  private isWriting = false;
  private isWriteDue = false;
  private isHeartbeatDue = false;
  private noSweepsUntil = 0;
  /** The number of the oldest change in the write that is in flight, or `Infinity`. */
  private oldestInFlight = Infinity;
  private changesInFlight: PendingChange[] = [];
  /** Resolves, after the next write, to whether the store took it. */
  private nextAnswer: Deferred<boolean> | undefined;
  private timer: Timer | undefined;

  constructor(
    private readonly hub: Hub,
    private readonly store: Store,
    private readonly timing: Timing,
    private readonly owner: SessionOwner,
  ) {}

  /** Starts the heartbeats. A server without members needs them too, to notice the death of others. */
  activate(): void {
    this.isActive = this.wasInactive = true;
    this.hub.unattached.add(this);
    if (!this.store.hasLeases) return;
    this.timer = startInterval(() => this.beat(), this.timing.heartbeat);
    this.beat();
  }

  /** Stops the heartbeats. What is unwritten still goes out. */
  deactivate(): void {
    this.isActive = this.isHeartbeatDue = false;
    stopTimer(this.timer);
    if (!this.isWriting) this.releaseIfInactive();
  }

  join(membership: Membership): void {
    this.members.add(membership);
    this.requestWrite();
  }

  leave(membership: Membership, linger: number): void {
    this.members.delete(membership, linger);
    if (this.members.hasUnwritten) this.requestWrite();
  }

  /** Sends a heartbeat as soon as it can. */
  beat(): void {
    if (!this.isActive || !this.store.hasLeases) return;
    this.isHeartbeatDue = true;
    this.requestWrite();
  }

  /** Resolves when the changes so far have been written, or have been refused, or when `isWanted` turns false. */
  async whenWritten(isWanted: () => boolean): Promise<void> {
    const { members } = this;
    const { latestChange } = members;
    while (
      this.isWriting &&
      Math.min(this.oldestInFlight, members.oldestUnwritten) <= latestChange &&
      isWanted()
    ) {
      if (!(await (this.nextAnswer ??= deferred()).promise)) return;
    }
  }

  private requestWrite(): void {
    this.isWriteDue = true;
    if (this.isWriting) return;
    this.isWriting = true;
    afterTurn(() => void this.writeWhileDue());
  }

  private async writeWhileDue(): Promise<void> {
    while (this.isWriteDue && !this.hub.closed) {
      this.isWriteDue = false;
      const isTaken = await this.writeOnce();
      this.oldestInFlight = Infinity;
      this.changesInFlight = [];
      this.answer(isTaken);
    }
    this.isWriting = false;
    this.answer(false);
    this.releaseIfInactive();
  }

  private answer(isTaken: boolean): void {
    this.nextAnswer?.resolve(isTaken);
    this.nextAnswer = undefined;
  }

  private async writeOnce(): Promise<boolean> {
    const { members, isHeartbeatDue: isHeartbeat } = this;
    this.isHeartbeatDue = false;
    this.oldestInFlight = members.oldestUnwritten;
    const changes = (this.changesInFlight = members.takeChanges());
    const write: SessionWrite = {
      session: this.id,
      previousSerial: this.storedSerial,
      serial: changes.length > 0 ? ++this.lastSerial : this.storedSerial,
      changes,
      // An earlier session's entries go only when all have been replaced, so that no member is missing in between.
      ends: members.hasUnwritten ? [] : this.sessionsToEnd,
      sweeps:
        !isHeartbeat || now() < this.noSweepsUntil ? 'never' : this.wasInactive ? 'always' : 'unless-late',
      checks: isHeartbeat ? this.owner.beforeHeartbeat() : [],
    };
    let result: WriteResult;
    try {
      result = await this.store.write(write);
    } catch (error) {
      if (!this.hub.closed) this.onRefused(changes, error);
      if (isHeartbeat) this.owner.afterHeartbeat(undefined, []);
      return false;
    }
    if (this.hub.closed) return false;
    // The other servers get the time to come back from the same outage.
    if (result.isLate && !this.wasInactive) this.noSweepsUntil = now() + this.timing.lease / 2;
    this.wasInactive = false;
    if (result.isLost) this.startOver();
    else this.onStored(write, changes, result);
    if (isHeartbeat) {
      const outdated = result.outdated.map((index) => write.checks[index]!);
      this.owner.afterHeartbeat(result.isLost ? undefined : result.storeVersion, outdated);
    }
    return true;
  }

  private onStored({ serial, ends }: SessionWrite, changes: PendingChange[], result: WriteResult): void {
    this.storedSerial = serial;
    if (ends.length > 0 && !result.hasMore) this.sessionsToEnd = [];
    if (result.hasMore) this.beat();
    if (this.members.hasUnwritten || this.sessionsToEnd.length > 0) this.isWriteDue = true;
    const refused = new Set(result.refused);
    for (const [index, { room, joining }] of changes.entries()) {
      for (const membership of joining) {
        if (refused.has(index)) {
          membership.onRefused(roomIsFull(room));
        } else {
          membership.joinedAt = result.storeVersion;
          membership.serial = serial;
          membership.onStored();
        }
      }
    }
  }

  /** New members fail. The other changes are tried again with the next write, at the latest with a heartbeat. */
  private onRefused(changes: PendingChange[], error: unknown): void {
    this.members.putBack(changes);
    for (const { joining } of changes) for (const membership of joining) membership.onRefused(error);
    this.hub.reporter.error(error);
  }

  private startOver(): void {
    this.sessionsToEnd = [...this.sessionsToEnd, this.id].slice(-MAX_SESSIONS_TO_END);
    this.id = newSessionId();
    this.storedSerial = 0;
    this.members.rewriteAll();
    this.isWriteDue = true;
  }

  private releaseIfInactive(): void {
    if (this.isActive) return;
    // The store has refused the last removals. Their session is given up, so that they go with its lease.
    if (this.members.hasUnwritten) {
      this.members.clear();
      this.startOver();
    }
    this.hub.unattached.delete(this);
  }

  /** The engine is closing. */
  close(): void {
    // A write that is in flight isn't repeated once the engine has closed, so its changes may never be made.
    const unconfirmed = [...this.changesInFlight];
    while (this.members.hasUnwritten) unconfirmed.push(...this.members.takeChanges());
    const lingering = unconfirmed.filter(({ linger }) => linger > 0);
    this.store.endOnClose([...this.sessionsToEnd, this.id], lingering);
    this.members.clear();
    this.owner.onClose();
    this.isActive = false;
    stopTimer(this.timer);
    this.releaseIfInactive();
  }
}

function newSessionId(): string {
  return randomBytes(8).toString('hex');
}

function roomIsFull(room: string): PubSubError {
  return new PubSubError(
    'SUBSCRIBE_REFUSED',
    `The room ${quote(room)} is full: it holds ${MAX_ROOM_ENTRIES} members`,
  );
}
