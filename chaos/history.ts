/** Milliseconds on a clock that every process of the machine shares. */
export const now = (): number => Number(process.hrtime.bigint()) / 1e6;

/** What a publisher sends. `n` counts from 0 across all of its topics. */
export interface Message {
  n: number;
  sentAt: number;
  /** Which publisher, where there are several. */
  from?: number;
}

/** One thing that an application saw. Topics are given by their index. */
export type Entry = { at: number; reader?: string } & (
  | ({ type: 'confirmed' | 'rejected'; topic: number; code?: string } & Message)
  | ({ type: 'delivered'; topic: number; streamId?: string } & Message)
  | { type: 'subscribing' | 'subscribed' | 'history lost' | 'refused'; topic: number }
  | { type: 'gap'; topic: number }
  | { type: 'invalidated'; key: number; startedAt: number }
  | { type: 'loaded'; values: number[]; startedAt: number }
  | { type: 'unsettled'; count: number }
  | { type: 'event'; text: string }
);

/** One burst of faults, from its first injection until Redis was whole and messages flowed again. */
export interface Episode {
  index: number;
  name: string;
  /** Each fault, from its injection until Redis could serve again. */
  strikes: { name: string; start: number; end: number }[];
  start: number;
  /** When the last fault let Redis serve again. */
  servingAt: number;
  end: number;
  /** How many milliseconds messages may take to flow again. */
  limit: number;
  /** Redis may have dropped writes that it had confirmed. */
  lossy: boolean;
  /** Two servers may have acted as the primary for a moment. */
  twoPrimaries: boolean;
  /** Redis may have refused publishes and new subscriptions. */
  refuses: boolean;
}

/** Whether one of the episodes lasted for any part of the time from `from` to `to`. */
export const overlaps = (episodes: Episode[], from: number, to: number): boolean =>
  episodes.some(({ start, end }) => start <= to && from <= end);

/** Everything that one application process saw, in its order. */
export class History {
  readonly entries: Entry[] = [];

  of<Type extends Entry['type']>(type: Type): (Entry & { type: Type })[] {
    return this.entries.filter((entry): entry is Entry & { type: Type } => entry.type === type);
  }

  /** When each of so many topics had an entry of the type for a message sent after `time`, if all have. */
  flowedAt(
    type: 'confirmed' | 'delivered',
    time: number,
    topics: number,
    reader?: string,
  ): number | undefined {
    const first = new Map<number, number>();
    const from = this.entries.findLastIndex(({ at }) => at < time) + 1;
    for (const entry of this.entries.slice(from)) {
      if (entry.reader !== reader) continue;
      if (entry.type !== type || entry.sentAt < time || first.has(entry.topic)) continue;
      if (first.set(entry.topic, entry.at).size === topics) return entry.at;
    }
    return undefined;
  }
}
