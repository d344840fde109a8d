import type { Kept, Log } from '../durable/ledger';
import type { Note } from '../episodes';
import { type Episode, overlaps } from '../history';
import type { Delivery, Observation, Subscription } from './browser';
import { INITIAL_VALUES, type Kind, KINDS, wants } from './workload';

/** What a client's history is compared with. */
export interface Evidence {
  /** By topic. */
  logs: Log[];
  episodes: Episode[];
  /** Whether the clients had time to reach the end. */
  drained: boolean;
}

/** A failover can give an id to another event, and a repeated event another id, so a place takes both. */
const placeOf = ({ from, n, streamId }: Kept): string => `${from}/${n} at ${streamId}`;

/**
 * Checks all that one subscription was told. From `onReady` on, it must get each stored event that it wants, once and
 * in the stream's order. It may miss only events from before a call of `onGap`, and each such call needs a loss in Redis.
 */
export function* checkSubscription(subscription: Subscription, evidence: Evidence): Generator<Note> {
  const { history, isRunning, startedAt } = subscription;
  const kind: Kind = KINDS[subscription.kind];
  const refusing = evidence.episodes.filter(({ refuses }) => refuses);
  const readers = new Map(
    kind.topics.map((topic) => [topic, new TopicReader(topic, kind, startedAt, evidence)]),
  );
  let isReady = false;

  for (const seen of history) {
    const { at } = seen;
    if (seen.type === 'error') {
      if (isReady || !seen.text.includes('SUBSCRIBE_REFUSED') || !overlaps(refusing, at, at))
        yield { text: `ended with ${seen.text}`, at };
      continue;
    }
    if (isReady === (seen.type === 'ready'))
      yield { text: isReady ? 'got onReady twice' : `got its first ${seen.type} before onReady`, at };
    isReady = true;

    if (seen.type === 'event') {
      const reader = wants(kind, seen.n) ? readers.get(seen.topic) : undefined;
      const text = reader ? reader.read(seen) : `got ${placeOf(seen)}, which it didn't ask for,`;
      if (text) yield { text: `${text} on topic ${seen.topic}`, at };
    } else if (seen.type === 'gap') {
      if (seen.reason !== 'history-lost') yield { text: `got onGap with "${seen.reason}"`, at };
      else if (![...readers.values()].some((reader) => reader.mayHaveLostPlace(at)))
        yield { text: 'got onGap, though Redis had lost nothing that it needed', at };
    }
    if (seen.type === 'ready' || seen.type === 'gap')
      for (const reader of readers.values()) reader.refetch(at);
  }

  if (kind.initial) yield* checkInitial(history);
  if (!isRunning || !evidence.drained) return;
  for (const [topic, reader] of readers) {
    if (!reader.isAtEnd)
      yield { text: `never reached the end of topic ${topic}`, at: history.at(-1)?.at ?? startedAt };
  }
}

/** All of `initial` comes before the first event and after each gap. It may start over, but only until an event has come. */
function* checkInitial(history: Observation[]): Generator<Note> {
  let count = 0;
  let hadEvent = false;
  for (const seen of history) {
    const { at } = seen;
    if (seen.type === 'gap') {
      count = 0;
      hadEvent = false;
    } else if (seen.type === 'initial') {
      if (hadEvent) yield { text: 'got initial again without onGap', at };
      else if (seen.index !== 0 && seen.index !== count) yield { text: 'got initial out of order', at };
      count = seen.index + 1;
      hadEvent = false;
    } else if (seen.type === 'event') {
      if (!hadEvent && count < INITIAL_VALUES) yield { text: 'got an event before all of initial', at };
      hadEvent = true;
    }
  }
}

/** Follows one subscription through one topic's stream. */
class TopicReader {
  readonly #log: Log;
  readonly #indexes: Map<string, number>;
  readonly #lossy: Episode[];
  /** The index after the last stored event that it got. */
  #next: number | undefined;
  #lastEventAt: number;
  /** Whether the last event that it got is one that a failover dropped. */
  #hadDroppedEvent = false;
  /** The time of the last `onReady` or `onGap`, if no event has come since. A refetch then covers all that was sent before. */
  #refetchedAt: number | undefined;

  constructor(
    topic: number,
    private readonly kind: Kind,
    private readonly startedAt: number,
    private readonly evidence: Evidence,
  ) {
    this.#log = evidence.logs[topic]!;
    this.#indexes = new Map(this.#log.kept.map((event, index) => [placeOf(event), index]));
    this.#lossy = evidence.episodes.filter(({ lossy }) => lossy);
    this.#lastEventAt = startedAt;
  }

  get isAtEnd(): boolean {
    return !this.#missedGap && this.#countOwed(this.#log.kept.length) === 0;
  }

  get #missedGap(): boolean {
    return this.#hadDroppedEvent && this.#refetchedAt === undefined;
  }

  refetch(at: number): void {
    this.#refetchedAt = at;
  }

  /** Moves past an event, and says what is wrong with it, if anything. */
  read(event: Delivery): string | undefined {
    const place = placeOf(event);
    const index = this.#indexes.get(place);
    const fault = index === undefined ? this.#judgeDropped(event) : this.#judgeStored(index, place);
    this.#hadDroppedEvent = index === undefined;
    this.#lastEventAt = event.at;
    this.#refetchedAt = undefined;
    if (index !== undefined) this.#next = index + 1;
    return fault;
  }

  /** Whether Redis may have lost this subscription's place, or events after it, by the given time. */
  mayHaveLostPlace(at: number): boolean {
    const next = this.#next;
    // With no event yet, the place is known only to lie in the burst during which it subscribed, or later.
    const earliest = this.evidence.episodes.find(({ end }) => end >= this.startedAt)?.start ?? Infinity;
    // A flush or an eviction also takes the proof that nothing followed a place.
    const wasDestroyed = this.#log.cuts.some(
      (cut) =>
        cut.at < at &&
        (next === undefined
          ? cut.at >= earliest
          : next < cut.count || (cut.how !== 'trim' && next === cut.count)),
    );
    if (wasDestroyed || this.#hadDroppedEvent) return true;
    // Its place may be a dropped event that it never saw. And of two primaries, one may have restarted empty.
    const placeIsUnseen = this.kind.filter !== undefined || this.#refetchedAt !== undefined;
    const failovers = this.#lossy.filter(({ twoPrimaries }) => placeIsUnseen || twoPrimaries);
    return overlaps(failovers, this.#lastEventAt, at);
  }

  #judgeDropped(event: Delivery): string | undefined {
    return overlaps(this.#lossy, event.sentAt, event.at)
      ? undefined
      : `got ${placeOf(event)}, which is not stored,`;
  }

  #judgeStored(index: number, place: string): string | undefined {
    if (index < (this.#next ?? 0)) return `got ${place} twice or out of order`;
    if (this.#missedGap) return `went on from a dropped event to ${place} without onGap`;
    const owed = this.#countOwed(index);
    return owed > 0 ? `missed ${owed} before ${place}` : undefined;
  }

  /** How many events before `end` it should have had, and hasn't. */
  #countOwed(end: number): number {
    return this.#log.kept
      .slice(this.#next ?? 0, end)
      .filter(({ n, sentAt }) => wants(this.kind, n) && sentAt > (this.#refetchedAt ?? -Infinity)).length;
  }
}
