import type { Outlet } from '../subscription/presence-host';
import { afterTurn, startTimeout, stopTimer, type Timer } from '../util/timers';
import type { Identity } from './arguments';
import type { Connection } from './local-members';
import { type ReplicaOwner, RoomReplica } from './room-replica';
import { newestOf, Roster } from './roster';
import type { Session } from './session';
import type { Store } from './store';
import type { Timing } from './timing';
import type { PresenceResult } from './types';

/** What all the rooms of one presence share. */
export interface RoomContext {
  readonly store: Store;
  readonly session: Session;
  readonly timing: Timing;
  report(error: unknown): void;
  /** The room's replica has changed. */
  onChange(room: Room): void;
  /** The room has lost its last watcher. */
  onEmpty(room: Room): void;
}

interface Watcher {
  readonly outlet: Outlet<PresenceResult>;
  readonly connection: Connection | undefined;
  /** What the watcher's latest result shows. */
  latest: Roster | undefined;
  /** What the result before that showed. While the latest is unread, this is what the watcher knows. */
  previous: Roster | undefined;
}

/** This server's watchers of one room. It turns the replica's changes into their results. */
export class Room implements ReplicaOwner {
  readonly replica: RoomReplica;
  private readonly watchers = new Set<Watcher>();
  private roster = new Roster();
  /** The members that the roster may be wrong about. */
  private readonly changedIds = new Set<string>();
  private isFlushDue = false;
  /** Runs from one round of results until the next may go out. */
  private mergeTimer: Timer | undefined;

  constructor(
    readonly name: string,
    private readonly context: RoomContext,
  ) {
    this.replica = new RoomReplica(name, context.store, context.timing.lease, this);
  }

  /** Adds a watcher, and returns a function that removes it. */
  watch(identity: Identity | undefined, outlet: Outlet<PresenceResult>): () => void {
    const connection = identity && {
      ...identity,
      room: this.name,
      joinedAt: 0,
      serial: 0,
      onStored: (): void => this.requestFlush(),
      onRefused: (error: unknown): void => outlet.fail(error),
    };
    const watcher = { outlet, connection, latest: undefined, previous: undefined };
    this.watchers.add(watcher);
    if (connection) this.context.session.join(connection);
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

  /** Lets go of everything, and tells the watchers nothing. */
  close(): void {
    this.watchers.clear();
    this.replica.close();
    stopTimer(this.mergeTimer);
  }

  private remove(watcher: Watcher): void {
    if (!this.watchers.delete(watcher)) return;
    const { connection } = watcher;
    if (connection) this.context.session.leave(connection);
    if (this.watchers.size === 0) return this.context.onEmpty(this);
    if (!connection) return;
    // If the store has lost this member, no update will say that it has left.
    this.changedIds.add(connection.id);
    this.requestFlush();
  }

  private requestFlush(): void {
    if (this.isFlushDue || !this.replica.isLoaded) return;
    this.isFlushDue = true;
    if (!this.mergeTimer) afterTurn(() => this.flush());
  }

  /** Gives each watcher what it lacks. Those that knew the same get the same object. */
  private flush(): void {
    this.isFlushDue = false;
    const roster = this.updateRoster();
    const resultSince = sharedResults(roster, this.name);
    const due = [...this.watchers].filter((watcher) =>
      watcher.latest ? watcher.latest !== roster : this.isListed(watcher.connection),
    );
    if (due.length > 0) this.mergeTimer = startTimeout(() => this.endMerging(), this.context.timing.merge);
    for (const watcher of due) {
      if (!watcher.outlet.hasUnread) watcher.previous = watcher.latest;
      watcher.latest = roster;
      watcher.outlet.put(resultSince.bind(undefined, watcher.previous));
    }
  }

  private endMerging(): void {
    this.mergeTimer = undefined;
    if (this.isFlushDue) this.flush();
  }

  private updateRoster(): Roster {
    const changes = new Map<string, string | undefined>();
    for (const id of this.changedIds) {
      const newest = newestOf(this.replica.entriesOf(id)?.values() ?? []);
      // This server knows that its own members are there, even if the others have taken it for dead.
      if (newest || !this.context.session.members.has(this.name, id)) changes.set(id, newest?.data);
    }
    this.changedIds.clear();
    return (this.roster = this.roster.with(changes));
  }

  /** A member's first result waits until the member is in it. */
  private isListed(connection: Connection | undefined): boolean {
    if (!connection) return true;
    const entry = this.replica.entriesOf(connection.id)?.get(this.context.session.id);
    return connection.serial > 0 && entry !== undefined && entry.serial >= connection.serial;
  }
}

/** Gives a function that makes each of a roster's results once. */
function sharedResults(roster: Roster, room: string): (earlier: Roster | undefined) => PresenceResult {
  const results = new Map<Roster | undefined, PresenceResult>();
  return (earlier) => {
    if (!results.has(earlier)) results.set(earlier, roster.resultSince(earlier, room));
    return results.get(earlier)!;
  };
}
