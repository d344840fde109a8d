import { localDelivery } from '../core/delivery';
import { identify } from '../core/message-identity';
import type { Entry } from './store';
import type { PresenceMember, PresenceResult } from './types';

/** A member, with its data as it is stored. */
interface Listing {
  readonly member: PresenceMember;
  readonly data: string;
}

/** A room's members at one moment, in the order of their ids. It never changes, so watchers can share it. */
export class Roster {
  constructor(private readonly listings: ReadonlyMap<string, Listing> = new Map()) {}

  /** The roster in which these members have this data, or are gone. It is the same object if nothing differs. */
  with(changes: Map<string, string | undefined>): Roster {
    const differences = [...changes].filter(([id, data]) => this.listings.get(id)?.data !== data);
    if (differences.length === 0) return this;
    const listings = new Map(this.listings);
    for (const [id, data] of differences) {
      if (data === undefined) listings.delete(id);
      else listings.set(id, { member: { id, data: data === '' ? undefined : JSON.parse(data) }, data });
    }
    return new Roster(new Map([...listings].sort(([one], [other]) => (one < other ? -1 : 1))));
  }

  members(): PresenceMember[] {
    return Array.from(this.listings.values(), ({ member }) => member);
  }

  /** The result for a watcher whose previous result was of `earlier`, or that has had none. */
  resultSince(earlier: Roster | undefined, room: string): PresenceResult {
    const members = this.members();
    const result = {
      members,
      joined: earlier ? members.filter(({ id }) => !earlier.listings.has(id)) : [],
      left: earlier ? earlier.members().filter(({ id }) => !this.listings.has(id)) : [],
    };
    // This makes it one event for all of its watchers, which shared execution and loaders then work on once.
    identify(localDelivery(result, room));
    return result;
  }
}

/** Of one member's entries, the one whose data counts. Every server picks the same. */
export function newestOf(entries: Iterable<Entry>): Entry | undefined {
  let newest: Entry | undefined;
  for (const entry of entries) {
    const isTied = entry.joinedAt === newest?.joinedAt;
    if (!newest || (isTied ? entry.session > newest.session : entry.joinedAt > newest.joinedAt))
      newest = entry;
  }
  return newest;
}

/** The members that a room's entries stand for. */
export function toMembers(entries: Entry[]): PresenceMember[] {
  const newest = new Map<string, Entry>();
  for (const entry of entries) newest.set(entry.id, newestOf([entry, newest.get(entry.id) ?? entry])!);
  return new Roster().with(new Map(Array.from(newest, ([id, { data }]) => [id, data]))).members();
}
