import { processWide } from '../util/process-wide';
import { nextTick } from '../util/timers';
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

interface StoredRoom {
  version: number;
  readonly entries: Map<string, MemberEntry>;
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
    const updates: [string, RoomUpdate][] = [];
    for (const [index, change] of write.changes.entries()) {
      const update = this.apply(write, change);
      if (update) updates.push([change.room, update]);
      else refused.push(index);
    }
    for (const [room, update] of updates) {
      for (const listener of this.listeners.get(room) ?? []) listener.onUpdate(update);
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
    this.rooms.clear();
  }

  /** Returns nothing if the room is full. */
  private apply(
    { session, serial }: SessionWrite,
    { room: name, id, data, joinedAt }: Change,
  ): RoomUpdate | undefined {
    const room = this.rooms.get(name) ?? { version: EMPTY_ROOM, entries: new Map<string, MemberEntry>() };
    const { version: from, entries } = room;
    const key = `${session} ${id}`;
    if (data !== undefined && entries.size >= MAX_ROOM_ENTRIES && !entries.has(key)) return undefined;
    const storeVersion = ++this.version;
    const entry =
      data === undefined ? undefined : { id, session, serial, joinedAt: joinedAt || storeVersion, data };
    if (entry) entries.set(key, entry);
    else entries.delete(key);
    room.version = entries.size > 0 ? storeVersion : EMPTY_ROOM;
    if (entries.size > 0) this.rooms.set(name, room);
    else this.rooms.delete(name);
    const [stored, removed] = entry ? [[entry], []] : [[], [{ id, session }]];
    return { storeVersion, from, to: room.version, stored, removed };
  }
}
