import { processWide } from '../util/process-wide';
import { nextTick, startTimeout, stopTimer, type Timer } from '../util/timers';
import {
  type Change,
  EMPTY_ROOM,
  type MemberEntry,
  MAX_ROOM_ENTRIES,
  type RoomRead,
  type RoomListener,
  type RoomUpdate,
  type RoomSnapshot,
  type Store,
  type SessionWrite,
  type WriteResult,
} from './store';

/** The session of the members that linger. */
const LINGERING = 'linger';

interface StoredRoom {
  readonly name: string;
  version: number;
  readonly entries: Map<string, MemberEntry>;
  /** The timers of the members that linger, by their ids. */
  readonly lingering: Map<string, Timer>;
}

/** The one store of a `MemoryPubSub`, however many presences and installed copies of the package use it. */
export function memoryStoreOf(hub: object): Store {
  const stores = processWide('presence-memory-stores/1', () => new WeakMap<object, Store>());
  if (!stores.has(hub)) stores.set(hub, new MemoryStore());
  return stores.get(hub)!;
}

/** Keeps rooms in this process. Nothing is ever lost, and no session outlives the engine, so there are no leases. */
class MemoryStore implements Store {
  readonly hasLeases = false;
  private version = 0;
  private readonly rooms = new Map<string, StoredRoom>();
  private readonly listeners = new Map<string, Set<RoomListener>>();

  async write(write: SessionWrite): Promise<WriteResult> {
    const refused: number[] = [];
    for (const [index, change] of write.changes.entries()) {
      if (!this.apply(write, change)) refused.push(index);
    }
    return {
      isLost: false,
      isLate: false,
      hasMore: false,
      storeVersion: this.version,
      refused,
      outdated: [],
    };
  }

  async read({ room: name, sessions }: RoomRead): Promise<RoomSnapshot> {
    const room = this.rooms.get(name);
    return {
      storeVersion: this.version,
      roomVersion: room?.version ?? EMPTY_ROOM,
      entries: [...(room?.entries.values() ?? [])],
      serials: new Map(sessions.map((session) => [session, Infinity])),
    };
  }

  listen(room: string, listener: RoomListener): () => void {
    const listeners = this.listeners.get(room) ?? new Set();
    this.listeners.set(room, listeners.add(listener));
    nextTick(() => listeners.has(listener) && listener.onListening());
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) this.listeners.delete(room);
    };
  }

  endOnClose(): void {
    for (const room of this.rooms.values()) room.lingering.forEach(stopTimer);
    this.rooms.clear();
  }

  /** Returns false if the room is full. */
  private apply(
    { session, serial }: SessionWrite,
    { room: name, id, data, joinedAt, linger }: Change,
  ): boolean {
    const room: StoredRoom = this.rooms.get(name) ?? {
      name,
      version: EMPTY_ROOM,
      entries: new Map(),
      lingering: new Map(),
    };
    const old = room.entries.get(keyOf(session, id));
    if (data === undefined) {
      if (old && linger > 0) this.startLingering(room, old, linger);
      this.setEntry(room, id, session, undefined);
      return true;
    }
    const isReturning = room.lingering.has(id);
    if (!old && !isReturning && room.entries.size >= MAX_ROOM_ENTRIES) return false;
    this.setEntry(room, id, session, { id, session, serial, joinedAt: joinedAt || this.version + 1, data });
    if (isReturning) this.stopLingering(room, id);
    return true;
  }

  private startLingering(room: StoredRoom, entry: MemberEntry, linger: number): void {
    const { id } = entry;
    stopTimer(room.lingering.get(id));
    room.lingering.set(id, startTimeout(() => this.stopLingering(room, id), linger).unref());
    this.setEntry(room, id, LINGERING, { ...entry, session: LINGERING });
  }

  private stopLingering(room: StoredRoom, id: string): void {
    stopTimer(room.lingering.get(id));
    room.lingering.delete(id);
    this.setEntry(room, id, LINGERING, undefined);
  }

  /** Stores or removes an entry, and tells the room's listeners. */
  private setEntry(room: StoredRoom, id: string, session: string, entry: MemberEntry | undefined): void {
    const { name, version: from, entries } = room;
    const storeVersion = ++this.version;
    if (entry) entries.set(keyOf(session, id), entry);
    else entries.delete(keyOf(session, id));
    room.version = entries.size > 0 ? storeVersion : EMPTY_ROOM;
    if (entries.size > 0) this.rooms.set(name, room);
    else this.rooms.delete(name);
    const [stored, removed] = entry ? [[entry], []] : [[], [{ id, session }]];
    const update: RoomUpdate = { storeVersion, from, to: room.version, stored, removed };
    for (const listener of this.listeners.get(name) ?? []) listener.onUpdate(update);
  }
}

function keyOf(session: string, id: string): string {
  return `${session} ${id}`;
}
