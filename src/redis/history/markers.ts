// A batch is published as a marker, `1 <place before> <last place> <checks>`, and then its plain bodies.
import type { Body } from '../../core/delivery';
import type { Feed } from '../../durable/feed';
import { parsePosition, type Position } from '../../durable/position';

const CHECKSUM_LENGTH = 7;
/** Batches whose bodies haven't all come. Only a Cluster's bus leaves one unfinished. */
const MAX_OPEN_BATCHES = 8;

interface Batch {
  previous: Position;
  readonly last: Position;
  readonly checksums: string;
}

/**
 * Identifies each body, for a marker that travels between Cluster nodes: there, other messages can come between a
 * batch's bodies, and its end can be lost. Everywhere else a script's messages arrive as one run.
 */
export function checksumsOf(bodies: Body[]): string {
  return bodies.map(checksumOf).join('');
}

/** FNV-1a. */
function checksumOf(body: Body): string {
  const bytes = typeof body === 'string' ? Buffer.from(body) : body;
  let hash = 0x811c9dc5;
  for (let index = 0; index < bytes.length; index++) hash = Math.imul(hash ^ bytes[index]!, 0x01000193);
  return (hash >>> 0).toString(36).padStart(CHECKSUM_LENGTH, '0');
}

/** Gives the bodies on a durable topic's channel the places that the markers announced. */
export class MarkerReader {
  private open: Batch[] = [];

  constructor(private readonly feed: Feed) {}

  marker(body: Body): void {
    this.feed.onMarker();
    const [version, before = '', end = '', checksums = ''] = body.toString().split(' ');
    const [previous, last] = [parsePosition(before), parsePosition(end)];
    if (version !== '1' || !previous || !last || last.seq <= previous.seq) return;
    if (this.open.push({ previous, last, checksums }) > MAX_OPEN_BATCHES) this.open.shift();
  }

  /** Returns false for a plain `PUBLISH`, which is the caller's to deliver. */
  body(body: Body): boolean {
    const index = this.open.at(-1)?.checksums ? this.find(checksumOf(body)) : this.open.length - 1;
    if (index === -1) return this.feed.mayBeMidBatch;
    const batch = this.open[index]!;
    const { previous, last } = batch;
    batch.previous = { time: last.time, seq: previous.seq + 1, tag: last.tag };
    if (batch.previous.seq === last.seq) this.open.splice(index, 1);
    this.feed.receive({ previous, position: batch.previous, body });
    return true;
  }

  reset(): void {
    this.open = [];
  }

  /** The newest batch that expects this body next. */
  private find(checksum: string): number {
    return this.open.findLastIndex(({ previous, last, checksums }) =>
      checksums.startsWith(checksum, checksums.length - (last.seq - previous.seq) * CHECKSUM_LENGTH),
    );
  }
}
