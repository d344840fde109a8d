import type { Hub } from '../core/hub';
import { closedError, PubSubError } from '../errors';
import type { Outlet } from '../subscription/produced-iterator';
import { within } from '../util/promises';
import { quote } from '../util/quote';
import type { Identity } from './arguments';
import { Pacer } from './pacer';
import { Room, type RoomContext } from './room';
import { lostFrom, sessionsOf } from './room-replica';
import { PresenceSession, type SessionOwner } from './session';
import { type MemberEntry, MAX_CHECKS, type RoomRead, type Store, type SessionWrite } from './store';
import type { Timing } from './timing';
import type { PresenceResult } from './types';

/**
 * The rooms that this server watches. An update can be lost with no sign, as on a Cluster's bus or in a failover, so
 * after any change in the store, heartbeats compare each room's version once. While nothing changes, they compare none.
 */
export class RoomRegistry implements RoomContext, SessionOwner {
  readonly session: PresenceSession;
  readonly pacer = new Pacer();
  private readonly rooms = new Map<string, Room>();
  /** The rooms whose versions are still to be compared, in order. */
  private readonly unchecked = new Set<Room>();
  /** The store's version when all rooms were last queued. It is unset if a heartbeat has compared nothing. */
  private checkedVersion: number | undefined;

  constructor(
    private readonly hub: Hub,
    readonly store: Store,
    readonly timing: Timing,
    readonly linger: number,
  ) {
    this.session = new PresenceSession(hub, store, timing, this);
  }

  /** Adds a watcher, and returns a function that removes it. */
  watch(name: string, identity: Identity | undefined, outlet: Outlet<PresenceResult>): () => void {
    if (this.rooms.size === 0) this.session.activate();
    if (!this.rooms.has(name)) this.rooms.set(name, new Room(name, this));
    return this.rooms.get(name)!.watch(identity, outlet);
  }

  /** A room's entries. */
  list(room: string): Promise<MemberEntry[]> {
    return this.read(room, (read) => this.readEntries(read));
  }

  /** The number of a room's members. The store's own count won't do if it has lost some that this server knows of. */
  count(room: string): Promise<number> {
    return this.read(room, async (read) => {
      const known = this.rooms.get(room)?.replica.latestOfEachSession() ?? [];
      const tally = await this.store.count?.({ ...read, sessions: sessionsOf(known) });
      if (tally && lostFrom(tally, known).length === 0) return tally.count;
      return new Set((await this.readEntries(read)).map(({ id }) => id)).size;
    });
  }

  // The rooms call these, which `RoomContext` describes.

  report(error: unknown): void {
    this.hub.reporter.error(error);
  }

  onChange(room: Room): void {
    if (this.store.hasLeases) this.unchecked.add(room);
  }

  onEmpty(room: Room): void {
    room.close();
    this.rooms.delete(room.name);
    this.unchecked.delete(room);
    if (this.rooms.size === 0) this.session.deactivate();
  }

  // The session calls these, which `SessionOwner` describes.

  beforeHeartbeat(): SessionWrite['checks'] {
    const checks: SessionWrite['checks'] = [];
    for (const room of this.unchecked) {
      if (checks.length === MAX_CHECKS) break;
      this.unchecked.delete(room);
      if (room.replica.isLoaded) checks.push({ room: room.name, version: room.replica.version });
    }
    return checks;
  }

  afterHeartbeat(storeVersion: number | undefined, outdated: SessionWrite['checks']): void {
    for (const { room, version } of outdated) {
      const replica = this.rooms.get(room)?.replica;
      // If its version has moved meanwhile, the update was only on its way.
      if (replica?.version === version) replica.reload();
    }
    const hasChanged = storeVersion === undefined || storeVersion !== this.checkedVersion;
    this.checkedVersion = storeVersion;
    for (const room of this.rooms.values()) {
      if (hasChanged) this.unchecked.add(room);
      if (room.replica.isInDoubt) room.replica.reload();
    }
  }

  onClose(): void {
    for (const room of this.rooms.values()) room.close();
    this.rooms.clear();
    this.unchecked.clear();
  }

  /** Calls `task` once every change that this server has made so far is written, and limits the time for both. */
  private async read<T>(room: string, task: (read: Omit<RoomRead, 'sessions'>) => Promise<T>): Promise<T> {
    if (this.hub.closed) throw closedError();
    let hasTimedOut = false;
    const isWanted = (): boolean => !hasTimedOut;
    const reading = this.session.whenWritten(isWanted).then(() => {
      if (this.hub.closed) throw closedError();
      // A server without watchers sends no heartbeats, and perhaps no other is left to sweep.
      return task({ room, skipsOverdue: this.rooms.size === 0, isWanted });
    });
    if (await within(this.hub.limits.publishTimeout, reading)) return reading;
    hasTimedOut = true;
    throw new PubSubError(
      'PRESENCE_UNAVAILABLE',
      `The room ${quote(room)} could not be read within publishTimeout`,
    );
  }

  private async readEntries(read: Omit<RoomRead, 'sessions'>): Promise<MemberEntry[]> {
    const known = this.rooms.get(read.room)?.replica.allEntries() ?? [];
    const snapshot = await this.store.read({ ...read, sessions: sessionsOf(known) });
    return [...snapshot.entries, ...lostFrom(snapshot, known)];
  }
}
