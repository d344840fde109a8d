import type { Identity } from './arguments';
import { type Change, MAX_CHANGES } from './store';

/** One watcher's part in a member. A user with two tabs open has two. */
export interface Membership extends Identity {
  readonly room: string;
  /** These two are 0 until it has been stored. They then hold the store's version and the serial of that write. */
  joinedAt: number;
  serial: number;
  onStored(): void;
  onRefused(error: unknown): void;
}

/** All of this server's memberships with one id in one room. The store has one entry for them. */
interface LocalMember {
  readonly room: string;
  readonly id: string;
  /** The oldest comes first, so those that haven't been stored yet are at the end. */
  readonly memberships: Membership[];
  mayBeStored: boolean;
  /** How long it stays in the room once it has no membership. The last one to end decides. */
  linger: number;
}

/** A change on its way to the store. */
export interface PendingChange extends Change {
  /** The memberships that this change stores for the first time. */
  readonly joining: Membership[];
}

/** This server's members, and which of them the store has yet to hear of. */
export class LocalMembers {
  /** The number of the latest change. */
  latestChange = 0;
  private readonly members = new Map<string, LocalMember>();
  /** The members to write, in order, each with the number of its oldest unwritten change. */
  private readonly unwritten = new Map<LocalMember, number>();

  /** The number of the oldest change that hasn't been taken, or `Infinity`. */
  get oldestUnwritten(): number {
    return this.unwritten.values().next().value ?? Infinity;
  }

  get hasUnwritten(): boolean {
    return this.unwritten.size > 0;
  }

  /** Whether the member has a membership here that has been stored. */
  has(room: string, id: string): boolean {
    return (this.members.get(keyOf(room, id))?.memberships[0]?.serial ?? 0) > 0;
  }

  add(membership: Membership): void {
    const member = this.memberFor(membership);
    member.memberships.push(membership);
    this.markUnwritten(member);
  }

  delete(membership: Membership, linger: number): void {
    const member = this.members.get(keyOf(membership.room, membership.id));
    const index = member?.memberships.lastIndexOf(membership) ?? -1;
    if (!member || index === -1) return;
    const { memberships } = member;
    memberships.splice(index, 1);
    member.linger = linger;
    // Forgetting those that the store never heard of keeps this bounded during an outage.
    if (memberships.length === 0 && !member.mayBeStored) this.forget(member);
    else if (index === memberships.length) this.markUnwritten(member);
  }

  /** Takes the changes for one write. */
  takeChanges(): PendingChange[] {
    const changes: PendingChange[] = [];
    for (const member of this.unwritten.keys()) {
      if (changes.length === MAX_CHANGES) break;
      const { room, id, memberships } = member;
      const newest = memberships.at(-1);
      const joining = memberships.slice(memberships.findLastIndex(({ serial }) => serial > 0) + 1);
      const linger = newest ? 0 : member.linger;
      changes.push({ room, id, data: newest?.data, joinedAt: newest?.joinedAt ?? 0, linger, joining });
      member.mayBeStored = true;
      if (newest) this.unwritten.delete(member);
      else this.forget(member);
    }
    return changes;
  }

  /** Has the members of a write that failed written again, as they are by then. */
  putBack(changes: Change[]): void {
    for (const change of changes) {
      const member = this.memberFor(change);
      if (!member.mayBeStored) member.linger = change.linger;
      member.mayBeStored = true;
      this.markUnwritten(member);
    }
  }

  /** Has every member written again. */
  rewriteAll(): void {
    for (const member of this.members.values()) this.markUnwritten(member);
  }

  clear(): void {
    this.members.clear();
    this.unwritten.clear();
  }

  private memberFor({ room, id }: { room: string; id: string }): LocalMember {
    const key = keyOf(room, id);
    if (!this.members.has(key))
      this.members.set(key, { room, id, memberships: [], mayBeStored: false, linger: 0 });
    return this.members.get(key)!;
  }

  private markUnwritten(member: LocalMember): void {
    if (!this.unwritten.has(member)) this.unwritten.set(member, ++this.latestChange);
  }

  private forget(member: LocalMember): void {
    this.members.delete(keyOf(member.room, member.id));
    this.unwritten.delete(member);
  }
}

function keyOf(room: string, id: string): string {
  return `${room.length} ${room}${id}`;
}
