import type { Log } from '../durable/ledger';
import type { Note } from '../episodes';
import { type Episode, overlaps } from '../history';
import type { Row } from './outbox';

/**
 * Checks one topic's stream against the outboxes, whose rows are given by publisher. The stream holds each marked row
 * once and in order, however often it was published. Only a failover may drop a row, and only a flush or an eviction,
 * which takes the ids along, may let a row be stored again.
 */
export function checkStream({ kept, cuts }: Log, rows: Row[][], lossy: Episode[]) {
  const violations: Note[] = [];
  const metFailover = ({ takenAt, markedAt = Infinity }: Row) => overlaps(lossy, takenAt, markedAt);
  const erasures = cuts.filter(({ how }) => how !== 'trim');
  const indexes = new Map<string, number>();
  const highest = rows.map(() => -1);

  for (const [index, { from, n, sentAt: at }] of kept.entries()) {
    const name = `${from}/${n}`;
    const earlier = indexes.get(name);
    if (earlier !== undefined) {
      if (!erasures.some(({ count }) => earlier < count && count <= index))
        violations.push({ text: `${name} is stored twice`, at });
    } else if (n < highest[from!]! && !metFailover(rows[from!]![n]!)) {
      violations.push({ text: `${name} is stored out of order`, at });
    }
    indexes.set(name, index);
    highest[from!] = Math.max(highest[from!]!, n);
  }

  let lostByRedis = 0;
  for (const [from, ofPublisher] of rows.entries()) {
    for (const [n, row] of ofPublisher.entries()) {
      if (row.markedAt === undefined || indexes.has(`${from}/${n}`)) continue;
      lostByRedis++;
      if (!metFailover(row))
        violations.push({ text: `${from}/${n} was confirmed and is not stored`, at: row.markedAt });
    }
  }
  return { lostByRedis, violations };
}
