import type { Position } from './position';

/** The positions of several topics at one moment. It is a full copy, or an earlier moment and one change. */
export type Moment =
  | { readonly positions: ReadonlyMap<string, Position> }
  | { readonly before: Moment; readonly digest: string; readonly position: Position };

/**
 * Records how the positions of one subscription's topics change, so that the cursor of any message can be worked
 * out later. A change costs constant time and memory on average, however many topics there are.
 */
export class PositionLog {
  /** The present. It stays as it is when later changes are recorded. */
  latest: Moment;
  private readonly topics: number;
  private changes = 0;

  /** `positions` has each topic's position by the topic's digest. */
  constructor(positions: ReadonlyMap<string, Position>) {
    this.latest = { positions };
    this.topics = positions.size;
  }

  record(digest: string, position: Position): void {
    this.latest = { before: this.latest, digest, position };
    // A full copy now and then bounds both the time of `positionsAt` and the memory that a moment keeps alive.
    if (++this.changes % this.topics === 0) this.latest = { positions: positionsAt(this.latest) };
  }
}

/** Each topic's position at a moment, by the topic's digest. */
export function positionsAt(moment: Moment): Map<string, Position> {
  const changes: [string, Position][] = [];
  for (; 'before' in moment; moment = moment.before) changes.push([moment.digest, moment.position]);
  return new Map([...moment.positions, ...changes.reverse()]);
}
