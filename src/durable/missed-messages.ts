import { createHash } from 'node:crypto';
import type { Body } from '../core/delivery';
import { LruCache } from '../util/lru-cache';
import type { StoredMessage } from './history';
import { formatPosition, isBefore, type Position } from './position';

/** How many missed messages, and how many late arrivals, the topics of one store remember together. */
const MAX_RECORDS = 50_000;

/** How a missed message's body has come since: alone, or with its marker. */
type Arrival = 'stray' | 'marked';

/** Holds the records of all the `MissedMessages` of a store, so that they share one bound. */
export class MissedRecords {
  readonly positions = new LruCache<string, Position[]>({ entries: MAX_RECORDS });
  readonly arrivals = new LruCache<string, Arrival>({ entries: MAX_RECORDS });
  lastOwner = 0;

  clear(): void {
    this.positions.clear();
    this.arrivals.clear();
  }
}

/** Remembers the stored messages that one feed didn't get live, and which of them have arrived since. */
export class MissedMessages {
  private readonly owner: number;
  /** Counts the feed's connections. Arrivals are recorded for one of them. */
  connection = 0;

  constructor(private readonly records: MissedRecords) {
    this.owner = ++records.lastOwner;
  }

  /** Of equal bodies it keeps only the newest batch's, so that a payload which recurs can't hide many plain messages. */
  add({ position, body }: StoredMessage): void {
    if (this.arrivalOf(position)) return;
    const key = `${this.owner} ${digestOfBody(body)}`;
    const known = this.records.positions.get(key) ?? [];
    const last = known.at(-1);
    if (last && isSameBatch(last, position)) {
      if (!known.some(({ seq }) => seq === position.seq)) known.push(position);
    } else if (!last || isBefore(last, position) || this.arrivalOf(last)) {
      this.records.positions.set(key, [position]);
    }
  }

  /** Returns the position of a message that has a body with this digest, and hasn't arrived. */
  find(digest: string): Position | undefined {
    return this.records.positions.get(`${this.owner} ${digest}`)?.find((each) => !this.arrivalOf(each));
  }

  forgetArrivals(): void {
    this.connection++;
  }

  arrivalOf(position: Position): Arrival | undefined {
    return this.records.arrivals.get(`${this.owner} ${this.connection} ${formatPosition(position)}`);
  }

  setArrival(position: Position, arrival: Arrival): void {
    this.records.arrivals.set(`${this.owner} ${this.connection} ${formatPosition(position)}`, arrival);
  }
}

export function digestOfBody(body: Body): string {
  return createHash('sha256').update(body).digest('base64');
}

export function isSameBatch(a: Position, b: Position): boolean {
  return a.time === b.time && a.tag === b.tag;
}
