import { now } from '../util/timers';
import {
  EMPTY_ROOM,
  type MemberEntry,
  type RoomListener,
  type RoomUpdate,
  type RoomSnapshot,
  type Store,
} from './store';

/** While a room is being read, updates of this many entries are kept. After more, it is read again. */
const MAX_BUFFERED_ENTRIES = 2000;

/** The room that a replica serves. */
export interface ReplicaOwner {
  /** The entries of these members may have changed. It is also called for the first snapshot of an empty room. */
  onChange(ids: Iterable<string>): void;
  /** Updates may have been missed, perhaps because Redis has restarted. */
  onGap(): void;
  /** The room couldn't be read. If it has been read before, the replica tries again with the next heartbeat. */
  onReadError(error: unknown): void;
  /** No more updates will come. */
  onFailure(error: unknown): void;
}

/** This server's copy of one room's entries. It reads a snapshot, applies updates, and reads again if it misses one. */
export class RoomReplica implements RoomListener {
  isLoaded = false;
  version = EMPTY_ROOM;
  /** The entries by member and by session. */
  private entries = new Map<string, Map<string, MemberEntry>>();
  /** The entries that the store has lost, each with the time until which its server may store it again. */
  private readonly lostEntries = new Map<MemberEntry, number>();
  /** What `latestOfEachSession` gave, until the entries change. */
  private latest: MemberEntry[] | undefined;
  /** Updates up to this version of the store are in the snapshot already. */
  private snapshotVersion = 0;
  /** Set while the room is being read. Its reply and the updates come over different connections, in any order. */
  private buffer: { updates: RoomUpdate[]; size: number } | undefined;
  private mustReadAgain = false;
  private isClosed = false;
  private readonly stopListening: () => void;

  constructor(
    private readonly room: string,
    private readonly store: Store,
    private readonly lease: number,
    private readonly owner: ReplicaOwner,
  ) {
    this.stopListening = store.listen(room, this);
  }

  /** Whether the room must be read at the next heartbeat, whatever its version. */
  get isInDoubt(): boolean {
    return (this.mustReadAgain || this.lostEntries.size > 0) && !this.buffer;
  }

  entriesOf(id: string): ReadonlyMap<string, MemberEntry> | undefined {
    return this.entries.get(id);
  }

  allEntries(): MemberEntry[] {
    return [...this.entries.values()].flatMap((bySession) => [...bySession.values()]);
  }

  /** Each session's entry with the highest serial. If the store has lost any of the session's, it has lost that one. */
  latestOfEachSession(): MemberEntry[] {
    if (this.latest) return this.latest;
    const latest = new Map<string, MemberEntry>();
    for (const entry of this.allEntries()) {
      if (entry.serial > (latest.get(entry.session)?.serial ?? 0)) latest.set(entry.session, entry);
    }
    return (this.latest = [...latest.values()]);
  }

  onListening(): void {
    if (this.isLoaded) this.owner.onGap();
    // Their servers may have been cut off too, so their time starts again.
    this.lostEntries.clear();
    this.reload();
  }

  onUpdate(update: RoomUpdate): void {
    const { buffer } = this;
    if (buffer) {
      buffer.size += update.stored.length + update.removed.length;
      if (buffer.size <= MAX_BUFFERED_ENTRIES) buffer.updates.push(update);
      else this.mustReadAgain = true;
    } else if (this.isLoaded && update.storeVersion > this.snapshotVersion) {
      if (update.from === this.version) this.apply(update);
      else this.reload();
    }
  }

  onFailure(error: unknown): void {
    this.owner.onFailure(error);
  }

  /** Reads the room, after the read that is under way if there is one. */
  reload(): void {
    if (this.buffer) this.mustReadAgain = true;
    else if (!this.isClosed) void this.read();
  }

  close(): void {
    this.isClosed = true;
    this.stopListening();
  }

  private async read(): Promise<void> {
    const updates: RoomUpdate[] = [];
    const known = this.allEntries();
    this.buffer = { updates, size: 0 };
    this.mustReadAgain = false;
    let snapshot: RoomSnapshot;
    try {
      const isWanted = (): boolean => !this.isClosed;
      snapshot = await this.store.read({
        room: this.room,
        sessions: sessionsOf(known),
        isForWatchers: true,
        isWanted,
      });
    } catch (error) {
      this.buffer = undefined;
      this.mustReadAgain = true;
      if (!this.isClosed) this.owner.onReadError(error);
      return;
    }
    this.buffer = undefined;
    if (this.isClosed) return;
    this.load(snapshot, known);
    if (this.mustReadAgain) this.reload();
    else for (const update of updates) this.onUpdate(update);
  }

  private load(snapshot: RoomSnapshot, known: MemberEntry[]): void {
    const time = now();
    const deadlines = new Map(this.lostEntries);
    const earlier = this.entries;
    this.entries = new Map();
    this.latest = undefined;
    this.lostEntries.clear();
    for (const entry of lostFrom(snapshot, known)) {
      const deadline = deadlines.get(entry) ?? time + this.lease;
      if (deadline <= time) continue;
      this.set(entry);
      this.lostEntries.set(entry, deadline);
    }
    for (const entry of snapshot.entries) this.set(entry);
    this.version = snapshot.roomVersion;
    this.snapshotVersion = snapshot.storeVersion;
    this.isLoaded = true;
    this.owner.onChange([...earlier.keys(), ...this.entries.keys()]);
  }

  private apply({ to, stored, removed }: RoomUpdate): void {
    this.version = to;
    this.latest = undefined;
    for (const entry of stored) this.set(entry);
    for (const entry of removed) this.delete(entry);
    this.owner.onChange([...stored, ...removed].map(({ id }) => id));
  }

  private set(entry: MemberEntry): void {
    this.delete(entry);
    const bySession = this.entries.get(entry.id) ?? new Map<string, MemberEntry>();
    this.entries.set(entry.id, bySession.set(entry.session, entry));
  }

  private delete({ id, session }: Pick<MemberEntry, 'id' | 'session'>): void {
    const bySession = this.entries.get(id);
    const entry = bySession?.get(session);
    if (!bySession || !entry) return;
    this.lostEntries.delete(entry);
    bySession.delete(session);
    if (bySession.size === 0) this.entries.delete(id);
  }
}

/** The sessions that some entries belong to. */
export function sessionsOf(entries: MemberEntry[]): string[] {
  return [...new Set(entries.map(({ session }) => session))];
}

/**
 * The known entries whose writes the store doesn't have, as after an empty restart or a failover. Their absence from
 * the snapshot doesn't mean that their members have left.
 */
export function lostFrom({ serials }: Pick<RoomSnapshot, 'serials'>, known: MemberEntry[]): MemberEntry[] {
  return known.filter(({ session, serial }) => (serials.get(session) ?? 0) < serial);
}
