import type { Note } from '../episodes';
import { type Entry, type Episode, type Message, overlaps } from '../history';
import type { Kept, Log } from './ledger';

/** What the checker reads of one topic. */
export interface Evidence {
  log: Log;
  /** Every publisher's confirmed messages. */
  confirmed: (Message & { at: number })[];
  /** By reader, what it saw, in order. */
  readers: Map<string, Entry[]>;
  episodes: Episode[];
  /** The episodes in which Redis may drop what it has confirmed. */
  lossy: Episode[];
  /** Whether the readers had time to reach the end. */
  drained: boolean;
}

/** What became of one topic's messages. */
export interface Verdict {
  lostByRedis: number;
  violations: Note[];
}

type Delivery = Entry & { type: 'delivered' };

/** One reader's subscription from "now" until `HISTORY_LOST` or the end, however often it resumed by cursor. */
interface Stretch {
  start: number;
  readyAt: number;
  deliveries: Delivery[];
  lostAt?: number;
}

const nameOf = ({ from, n }: Message): string => `${from}/${n}`;
/** A failover can give an id to another message, and a resent message another id, so a place takes both. */
const placeOf = (message: Kept | Delivery): string => `${nameOf(message)} at ${message.streamId}`;

/**
 * Checks a durable topic's promise. The stream holds each confirmed message once, in its publisher's order, unless
 * a failover dropped it. Each stretch is an unbroken run of the stream, so all readers share one order. It ends at
 * the stream's end, or with a `HISTORY_LOST` that the schedule has earned.
 */
export function check(evidence: Evidence): Verdict {
  const { log, confirmed, readers, lossy } = evidence;
  const stored = new Set(log.kept.map(nameOf));
  const dropped = confirmed.filter((message) => !stored.has(nameOf(message)));
  const violations = dropped
    .filter(({ sentAt, at }) => !overlaps(lossy, sentAt, at))
    .map((message) => ({ text: `${nameOf(message)} was confirmed and is not stored`, at: message.at }));

  const latest = new Map<number | undefined, number>();
  const resent = resentAfterErasure(evidence);
  for (const message of log.kept) {
    if (message.n > (latest.get(message.from) ?? -1)) latest.set(message.from, message.n);
    else if (!resent.has(placeOf(message)))
      violations.push({ text: `${placeOf(message)} is stored twice or out of order`, at: message.sentAt });
  }

  const indexes = new Map(log.kept.map((message, index) => [placeOf(message), index]));
  for (const [reader, entries] of readers) {
    for (const stretch of stretchesOf(entries)) {
      for (const { text, at } of checkStretch(stretch, indexes, resent, evidence))
        violations.push({ text: `${reader} ${text}`, at });
    }
  }
  return { lostByRedis: dropped.length, violations };
}

/**
 * The second copies that docs/history.md allows: a message was stored, its topic's keys were erased before the
 * publisher had the reply, and it was sent again.
 */
function resentAfterErasure({ log, confirmed }: Evidence): Set<string> {
  const confirmedAt = new Map(confirmed.map((message) => [nameOf(message), message.at]));
  const erasures = log.cuts.filter(({ how }) => how !== 'trim');
  const lastIndex = new Map<string, number>();
  const places = new Set<string>();
  for (const [index, message] of log.kept.entries()) {
    const earlier = lastIndex.get(nameOf(message)) ?? Infinity;
    const answeredAt = confirmedAt.get(nameOf(message)) ?? Infinity;
    if (erasures.some(({ count, at }) => earlier < count && count <= index && at < answeredAt))
      places.add(placeOf(message));
    lastIndex.set(nameOf(message), index);
  }
  return places;
}

function stretchesOf(entries: Entry[]): Stretch[] {
  const stretches: Stretch[] = [];
  for (const entry of entries) {
    if (entry.type === 'subscribing') stretches.push({ start: entry.at, readyAt: Infinity, deliveries: [] });
    const stretch = stretches.at(-1)!;
    if (entry.type === 'subscribed') stretch.readyAt = entry.at;
    if (entry.type === 'delivered') stretch.deliveries.push(entry);
    if (entry.type === 'history lost') stretch.lostAt = entry.at;
  }
  return stretches;
}

function* checkStretch(
  stretch: Stretch,
  indexes: Map<string, number>,
  resent: Set<string>,
  evidence: Evidence,
): Generator<Note> {
  const { log, lossy, drained } = evidence;
  const { readyAt, deliveries, lostAt } = stretch;
  // It may begin anywhere up to the first message that was sent once it was subscribed.
  const firstOwed = log.kept.findIndex(({ sentAt }) => sentAt > readyAt);
  const latestStart = firstOwed === -1 ? log.kept.length : firstOwed;
  const got = new Set<string>();
  let next: number | undefined;
  /** Whether its place is among messages that Redis dropped. */
  let stranded = false;

  for (const delivery of deliveries) {
    const { at, sentAt } = delivery;
    const place = placeOf(delivery);
    const index = indexes.get(place);
    if (got.has(nameOf(delivery)) && !resent.has(place)) yield { text: `got ${place} twice`, at };
    got.add(nameOf(delivery));
    if (index === undefined) {
      if (!overlaps(lossy, sentAt, at)) yield { text: `got ${place}, which is not stored`, at };
      stranded = true;
      continue;
    }
    const expected = next ?? Math.min(index, latestStart);
    if (stranded) yield { text: `went on from a dropped message to ${place} without HISTORY_LOST`, at };
    else if (index > expected) yield { text: `missed ${index - expected} before ${place}`, at };
    else if (index < expected) yield { text: `went back to ${place}`, at };
    stranded = false;
    next = index + 1;
  }

  if (lostAt !== undefined) {
    if (stranded || wasDestroyed(next, stretch.start, lostAt, evidence)) return;
    // A primary that restarted empty serves as one until Sentinel demotes it, and its history really is gone.
    if (
      overlaps(
        lossy.filter(({ twoPrimaries }) => twoPrimaries),
        lostAt,
        lostAt,
      )
    )
      return;
    const last = deliveries.at(-1);
    yield {
      text: `got HISTORY_LOST after ${last ? placeOf(last) : 'nothing'}, with history intact`,
      at: lostAt,
    };
  } else if (drained && (stranded || (next ?? latestStart) < log.kept.length)) {
    yield { text: 'never reached the end', at: deliveries.at(-1)?.at ?? stretch.start };
  }
}

/** Whether the way on from index `next` was gone by `lostAt`. A flush or an eviction also takes the proof that nothing followed a place. */
function wasDestroyed(
  next: number | undefined,
  start: number,
  lostAt: number,
  { log, episodes, lossy }: Evidence,
): boolean {
  const cuts = log.cuts.filter(({ at }) => at < lostAt);
  if (next !== undefined)
    return cuts.some(({ how, count }) => next < count || (how !== 'trim' && next === count));
  // With nothing delivered, the place is known only to lie in the fault during which it subscribed, or later.
  const since = episodes.find(({ end }) => end >= start)?.start ?? Infinity;
  return cuts.some(({ at }) => at >= since) || overlaps(lossy, start, lostAt);
}
