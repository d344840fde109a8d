import { nextTick } from '../util/timers';
import { isBefore, type Position, isSamePosition } from './position';

/** Someone who needs the messages after a place. */
export interface Asker {
  readonly position: Position | undefined;
  /**
   * A read has finished, which may have been for someone else. `resumeAt` is set if history no longer reaches
   * the asker's place, and is where it goes on.
   */
  fetched(resumeAt?: Position): void;
}

/** What a read showed: the place that its first entry follows, and that entry's own. With no entry, `previous` is the head. */
export interface Start {
  previous: Position;
  first: Position | undefined;
}

/** Reads one topic's history for all who ask, one page at a time, so that they share the reads. */
export class Fetcher {
  private readonly askers = new Set<Asker>();
  private running = false;
  private lowestFirst = true;

  /** `read` shelves the page after a place. It gives nothing if the topic is over. */
  constructor(private readonly read: (after: Position) => Promise<Start | undefined>) {}

  ask(asker: Asker): void {
    this.askers.add(asker);
    if (this.running) return;
    this.running = true;
    // After the microtasks, in which the other subscribers of this tick join.
    nextTick(() => void this.run());
  }

  cancel(asker: Asker): void {
    this.askers.delete(asker);
  }

  private async run(): Promise<void> {
    while (this.askers.size > 0) {
      const asked = new Set(this.askers);
      const after = this.choose();
      const start = await this.read(after);
      if (!start) return;
      for (const asker of Array.from(this.askers)) {
        if (!this.askers.delete(asker)) continue;
        const position = asker.position!;
        // The read says nothing of a place outside its range, or of one that may be newer than the read.
        const covered = asked.has(asker) && !isBefore(position, after);
        const lost =
          covered &&
          (!start.first || isBefore(position, start.first)) &&
          !isSamePosition(position, start.previous);
        asker.fetched(lost ? start.previous : undefined);
      }
    }
    this.running = false;
  }

  /** By turns the earliest place, whose page serves the most, and the latest, which a long replay mustn't hold up. */
  private choose(): Position {
    const { lowestFirst } = this;
    this.lowestFirst = !lowestFirst;
    let best: Position | undefined;
    for (const { position } of this.askers) {
      if (!best || isBefore(position!, best) === lowestFirst) best = position;
    }
    return best!;
  }
}
