// A durable topic's messages are published unchanged, so that any Redis client can read them. Their positions travel
// on a second channel: before each batch comes a marker, `1 <previous position> <last position> <checksums>`.
import type { Body } from '../../core/delivery';
import type { Feed } from '../../durable/feed';
import { parsePosition, type Position } from '../../durable/position';

/** How many characters of a marker each body's checksum takes. */
export const CHECKSUM_LENGTH = 7;
/** How many batches may be waiting for bodies. A batch stays unfinished only if the Cluster bus lost part of it. */
const MAX_OPEN_BATCHES = 8;

interface AnnouncedBatch {
  previous: Position;
  readonly last: Position;
  readonly checksums: string;
}

/**
 * Returns a checksum for each body, for a marker that travels between Cluster nodes. On that path, other messages can
 * come between a batch's bodies, and the end of a batch can be lost. Everywhere else, a script's messages arrive
 * together and need no checksums.
 */
export function checksumsOf(bodies: Body[]): string {
  return bodies.map(checksumOf).join('');
}

/** Hashes a body with 32-bit FNV-1a. */
function checksumOf(body: Body): string {
  const bytes = typeof body === 'string' ? Buffer.from(body) : body;
  let hash = 0x811c9dc5;
  for (let index = 0; index < bytes.length; index++) hash = Math.imul(hash ^ bytes[index]!, 0x01000193);
  return (hash >>> 0).toString(36).padStart(CHECKSUM_LENGTH, '0');
}

/** Matches the bodies on a durable topic's channel with the positions that its markers announced. */
export class MarkerReader {
  private open: AnnouncedBatch[] = [];

  constructor(private readonly feed: Feed) {}

  marker(body: Body): void {
    this.feed.onMarker();
    const [version, before = '', end = '', checksums = ''] = body.toString().split(' ');
    const [previous, last] = [parsePosition(before), parsePosition(end)];
    if (version !== '1' || !previous || !last || last.seq <= previous.seq) return;
    if (this.open.push({ previous, last, checksums }) > MAX_OPEN_BATCHES) this.open.shift();
  }

  /** Passes a body to the feed. Returns false if it can only be from a plain `PUBLISH`, which the caller must deliver. */
  body(body: Body): boolean {
    const index = this.open.at(-1)?.checksums ? this.find(checksumOf(body)) : this.open.length - 1;
    if (index === -1) {
      this.feed.strays?.hold(body);
      return this.feed.strays !== undefined;
    }
    const batch = this.open[index]!;
    const { previous, last } = batch;
    batch.previous = { time: last.time, seq: previous.seq + 1, tag: last.tag };
    if (batch.previous.seq === last.seq) this.open.splice(index, 1);
    this.feed.receive({ previous, position: batch.previous, body });
    return true;
  }

  reset(): void {
    this.open = [];
    this.feed.strays?.onDisconnected();
  }

  /** Returns the index of the newest batch whose next body has this checksum, or -1. */
  private find(checksum: string): number {
    return this.open.findLastIndex(({ previous, last, checksums }) =>
      checksums.startsWith(checksum, checksums.length - (last.seq - previous.seq) * CHECKSUM_LENGTH),
    );
  }
}
