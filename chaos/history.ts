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
  | ({ type: 'confirmed' | 'rejected'; topic: number } & Message)
  | ({ type: 'delivered'; topic: number; streamId?: string } & Message)
  | { type: 'subscribing' | 'subscribed' | 'history lost'; topic: number }
  | { type: 'gap'; topic: number }
  | { type: 'unsettled'; count: number }
  | { type: 'event'; text: string }
);

/** One fault, from its injection until Redis was whole and messages flowed again. */
export interface Episode {
  index: number;
  name: string;
  start: number;
  end: number;
}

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
