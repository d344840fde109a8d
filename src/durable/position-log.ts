import type { Position } from './position';

/** The positions of several topics at one moment. It is a full copy, or an earlier moment and one change. */
type PositionSnapshot =
  | { readonly positions: ReadonlyMap<string, Position> }
  | { readonly before: PositionSnapshot; readonly digest: string; readonly position: Position };

/**
 * Records how the positions of one subscription's topics change, so that the cursor of any message can be worked
 * out later. A change costs constant time and memory on average, however many topics there are.
 */
export class PositionLog {
  /** The current positions. A snapshot never changes, so a caller may keep this one and read it later. */
  latest: PositionSnapshot;
  private readonly topicCount: number;
  private changes = 0;

  /** `positions` has each topic's position by the topic's digest. */
  constructor(positions: ReadonlyMap<string, Position>) {
    this.latest = { positions };
    this.topicCount = positions.size;
  }

  record(digest: string, position: Position): void {
    this.latest = { before: this.latest, digest, position };
    // A periodic full copy limits both the time that `positionsAt` takes and the memory that a snapshot keeps alive.
    if (++this.changes % this.topicCount === 0) this.latest = { positions: positionsAt(this.latest) };
  }
}

/** Returns each topic's position in a snapshot, by the topic's digest. */
export function positionsAt(snapshot: PositionSnapshot): Map<string, Position> {
  const changes: [string, Position][] = [];
  for (; 'before' in snapshot; snapshot = snapshot.before) changes.push([snapshot.digest, snapshot.position]);
  return new Map([...snapshot.positions, ...changes.reverse()]);
}
