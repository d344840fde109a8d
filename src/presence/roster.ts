import { localDelivery } from '../core/delivery';
import { identify } from '../core/lookup';
import type { MemberEntry } from './store';
import type { PresenceMember, PresenceResult } from './types';

/**
 * A room's members at one moment, in the order of their ids. Watchers share it and its results, so all of that is
 * frozen, down to the members' data.
 */
export class MemberRoster {
  /** The results that lead here, by the roster that their watchers knew. */
  private readonly results = new WeakMap<MemberRoster, PresenceResult>();

  constructor(
    private readonly room: string,
    readonly members: PresenceMember[] = [],
  ) {
    Object.freeze(members);
  }

  /** The roster in which these members have this data, or are gone. */
  with(changes: Map<string, string | undefined>): MemberRoster {
    const members = this.members.filter(({ id }) => !changes.has(id));
    for (const [id, data] of changes) {
      if (data !== undefined) members.push(deepFreeze(toMember(id, data)));
    }
    return new MemberRoster(this.room, members.sort(byId));
  }

  /** The result for a watcher whose previous result was of `earlier`, or that has had none. It is made once. */
  resultSince(earlier: MemberRoster = this): PresenceResult {
    let result = this.results.get(earlier);
    if (result) return result;
    const { members } = this;
    result = { members, joined: without(members, earlier.members), left: without(earlier.members, members) };
    // This makes it one event for all of its watchers, which shared execution and loaders then work on once.
    identify(localDelivery(result, this.room));
    this.results.set(earlier, deepFreeze(result));
    return result;
  }
}

/** Of one member's entries, the one whose data counts. Every server picks the same. */
export function newestOf(entries: Iterable<MemberEntry>): MemberEntry | undefined {
  let newest: MemberEntry | undefined;
  for (const entry of entries) {
    const isTied = entry.joinedAt === newest?.joinedAt;
    if (!newest || (isTied ? entry.session > newest.session : entry.joinedAt > newest.joinedAt))
      newest = entry;
  }
  return newest;
}

/** The members that a room's entries stand for. */
export function toMembers(entries: MemberEntry[]): PresenceMember[] {
  const newest = new Map<string, MemberEntry>();
  for (const entry of entries) newest.set(entry.id, newestOf([entry, newest.get(entry.id) ?? entry])!);
  return Array.from(newest.values(), ({ id, data }) => toMember(id, data)).sort(byId);
}

function toMember(id: string, data: string): PresenceMember {
  return { id, data: data === '' ? undefined : JSON.parse(data) };
}

function byId(one: PresenceMember, other: PresenceMember): number {
  return one.id < other.id ? -1 : 1;
}

/** The members whose ids aren't among the others. Both lists are in the order of their ids. */
function without(members: PresenceMember[], others: PresenceMember[]): PresenceMember[] {
  let index = 0;
  return members.filter(({ id }) => {
    while (index < others.length && others[index]!.id < id) index++;
    return others[index]?.id !== id;
  });
}

function deepFreeze<T>(value: T): T {
  if (!Object.isFrozen(value)) Object.values(Object.freeze(value)).forEach(deepFreeze);
  return value;
}
