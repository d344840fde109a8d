// What presence keeps, and where. Each server writes its members under a session, which has a random id and a lease.
// A server that finds its session lost or ended writes them all again under a new one, and then ends the old one.
// A member that lingers is moved to a session that belongs to no server, and whose lease nobody renews. So it outlives
// its server, and is swept as a dead server's members are, unless it joins again first.

/** A room holds this many entries. A whole room is read in one reply, and sent to clients in one result. */
export const MAX_ROOM_ENTRIES = 10_000;

/**
 * One write holds at most this many changes and checks. A change takes four arguments of a command and a check two,
 * and ElastiCache Serverless allows 3,999. The changes are about 2.5 MiB at the limits of names and data.
 */
export const MAX_CHANGES = 500;
export const MAX_CHECKS = 900;

/** The version of a room that has no entries. */
export const EMPTY_ROOM = 0;

/** One member of one room, on one server. */
export interface MemberEntry {
  readonly id: string;
  readonly session: string;
  /** The number of the session's write that stored it. */
  readonly serial: number;
  /** The store's version when its connection joined. Of a member's entries, the latest gives the data. */
  readonly joinedAt: number;
  /** JSON, or empty if there is none. */
  readonly data: string;
}

/** A room at one moment. */
export interface RoomSnapshot {
  /** The version of the whole store, which grows with every change. */
  readonly storeVersion: number;
  /** The store's version at the room's last change, or `EMPTY_ROOM`. */
  readonly roomVersion: number;
  readonly entries: MemberEntry[];
  /** The last serial of each session that was asked about and that the store knows. It is `Infinity` once ended. */
  readonly serials: Map<string, number>;
}

/** The number of a room's members at one moment. One that is on several servers counts once. */
export interface Tally extends Pick<RoomSnapshot, 'serials'> {
  readonly count: number;
}

/** What one write did to one room. */
export interface RoomUpdate {
  readonly storeVersion: number;
  /** The room's version before and after. */
  readonly from: number;
  readonly to: number;
  readonly stored: MemberEntry[];
  readonly removed: Pick<MemberEntry, 'id' | 'session'>[];
}

/** Stores or removes one of a session's entries. */
export interface Change {
  readonly room: string;
  readonly id: string;
  /** It is unset to remove the entry. */
  readonly data: string | undefined;
  /** It is 0 for a connection that joins now. */
  readonly joinedAt: number;
  /** For a removal, how long the member stays if this was its last entry. */
  readonly linger: number;
}

/** One write of a session. It also renews the lease, and is safe to repeat. */
export interface SessionWrite {
  readonly session: string;
  /** The serial that the store must hold for the session, which is 0 for a new one. */
  readonly previousSerial: number;
  readonly serial: number;
  readonly changes: Change[];
  /** Sessions to end, after the changes. */
  readonly ends: string[];
  /** Whether to end the sessions whose leases have run out. A late write suggests an outage, which excuses them. */
  readonly sweeps: 'never' | 'unless-late' | 'always';
  /** The versions that this server holds of some rooms, to be compared with the store's. */
  readonly checks: { room: string; version: number }[];
}

/** The store's answer to a write. */
export interface WriteResult {
  /** The session has ended, or the store has lost some of its writes. Nothing was done. */
  readonly isLost: boolean;
  /** More than half of the session's lease had passed. */
  readonly isLate: boolean;
  /** Ended sessions have more entries than one write removes. */
  readonly hasMore: boolean;
  readonly storeVersion: number;
  /** The indexes of the changes whose rooms were full. */
  readonly refused: number[];
  /** The indexes of the checks that failed. */
  readonly outdated: number[];
}

/** What to read of a room. */
export interface RoomRead {
  readonly room: string;
  readonly sessions: string[];
  /** Set if watchers will see the result, which must then wait for the revocations that came before it. */
  readonly isForWatchers?: boolean;
  /** Leaves out the sessions whose leases have run out, which no sweep has ended yet. */
  readonly skipsOverdue?: boolean;
  /** This is asked before each attempt. */
  isWanted(): boolean;
}

/** Hears of one room's changes. The store calls nothing before `listen` has returned. */
export interface RoomListener {
  /** Updates arrive from now on, for the first time or after some may have been missed. */
  onListening(): void;
  onUpdate(update: RoomUpdate): void;
  /** No more updates will come. */
  onFailure(error: unknown): void;
}

/** Redis or memory. Its promises reject only if trying again at once wouldn't help. */
export interface Store {
  /** Whether sessions need heartbeats. */
  readonly hasLeases: boolean;
  write(write: SessionWrite): Promise<WriteResult>;
  read(read: RoomRead): Promise<RoomSnapshot>;
  /** A store has this if reading a room only to count it would be costly. */
  count?(read: RoomRead): Promise<Tally>;
  /** It returns a function that stops the listening. */
  listen(room: string, listener: RoomListener): () => void;
  /** Ends sessions while the engine closes. First it makes the removals of the last one whose members are to linger. */
  endOnClose(sessions: string[], lingering: Change[]): void;
}
