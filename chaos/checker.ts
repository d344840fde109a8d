import type { Entry, Episode, History, Message } from './history';

/** A message that went wrong, and when that showed. */
export interface Finding extends Message {
  topic: number;
  at: number;
}

/** What became of one publisher's messages at one subscriber. */
export interface Verdict {
  confirmed: number;
  rejected: number;
  /** Publishes that neither resolved nor rejected. */
  unsettled: number;
  lostWithGap: number;
  lostBetweenNodes: number;
  lostSilently: Finding[];
  reordered: Finding[];
  repeated: Finding[];
}

/** What the checker reads. */
export interface Evidence {
  publisher: History;
  subscriber: History;
  episodes: Episode[];
  /** Messages confirmed later than this may have been on their way when the subscriber was ended. */
  cutoff: number;
  /** Whether a witness shows that the message never reached the subscriber's node. */
  missedByNode: (message: Finding) => boolean;
}

/** Whether something happened during a fault. */
export const atFault = ({ at }: Finding, episodes: Episode[]): boolean =>
  episodes.some(({ start, end }) => start <= at && at <= end);

/**
 * Checks a plain topic's promise: a confirmed message is delivered, or a gap event on its topic covers it. To cover
 * it, the event must come after the message was sent, or a refetch would miss it too. It must also come before
 * the next fault, whose gap would otherwise hide the loss.
 */
export function check({ publisher, subscriber, episodes, cutoff, missedByNode }: Evidence): Verdict {
  const confirmed = publisher.of('confirmed');
  const gaps = subscriber.of('gap');
  const deliveries = subscriber.of('delivered');
  const { delivered, reordered, repeated } = readDeliveries(deliveries);
  const progress = progressAtEach(episodes, deliveries);
  const lost = { lostWithGap: 0, lostBetweenNodes: 0, lostSilently: [] as Finding[] };

  for (const message of confirmed) {
    if (delivered.has(message.n) || message.at > cutoff) continue;
    // The next fault is the first to begin after the topic had moved past the message.
    const next = episodes[progress.findIndex((highest) => (highest.get(message.topic) ?? -1) > message.n)];
    const covers = ({ topic, at }: Entry & { type: 'gap' }) =>
      topic === message.topic && at >= message.sentAt && at < (next?.start ?? Infinity);
    if (gaps.some(covers)) lost.lostWithGap++;
    else if (missedByNode(message)) lost.lostBetweenNodes++;
    else lost.lostSilently.push(message);
  }
  const rejected = publisher.of('rejected').length;
  const unsettled = publisher.of('unsettled')[0]?.count ?? 0;
  return { confirmed: confirmed.length, rejected, unsettled, ...lost, reordered, repeated };
}

function readDeliveries(deliveries: Finding[]) {
  const delivered = new Set<number>();
  const highest = new Map<number, number>();
  const reordered: Finding[] = [];
  const repeated: Finding[] = [];
  for (const message of deliveries) {
    if (delivered.has(message.n)) repeated.push(message);
    else if (message.n < (highest.get(message.topic) ?? -1)) reordered.push(message);
    else highest.set(message.topic, message.n);
    delivered.add(message.n);
  }
  return { delivered, reordered, repeated };
}

/** For each fault, the highest number that each topic had delivered when it began. */
function progressAtEach(episodes: Episode[], deliveries: Finding[]): Map<number, number>[] {
  const highest = new Map<number, number>();
  let next = 0;
  return episodes.map(({ start }) => {
    for (; next < deliveries.length && deliveries[next]!.at < start; next++) {
      const { topic, n } = deliveries[next]!;
      highest.set(topic, Math.max(n, highest.get(topic) ?? -1));
    }
    return new Map(highest);
  });
}
