import { nextTick } from '../util/timers';
import { isBefore, isSamePosition, type Position } from './position';

/** A reader that needs the messages after its position. */
export interface PageRequester {
  readonly position: Position | undefined;
  /**
   * Called when a read has finished. The read may have been for another position, so the requester must look in the
   * cache and request again if need be. If the history no longer reaches back to the requester's position, `resumeAt`
   * is the position from which it can continue.
   */
  onFetched(resumeAt?: Position): void;
}

/** Where a page that was read begins. */
export interface PageStart {
  /** The position just before the page's first entry. If the page is empty, this is the head of the history. */
  previous: Position;
  /** The position of the page's first entry, if it has one. */
  first: Position | undefined;
}

/** Reads one topic's history one page at a time, so that all the readers that are behind share the reads. */
export class Fetcher {
  private readonly requesters = new Set<PageRequester>();
  private running = false;
  private earliestNext = true;

  /**
   * `fetchPage` reads the page after a position into the cache, and resolves to `undefined` if the topic has closed.
   */
  constructor(private readonly fetchPage: (after: Position) => Promise<PageStart | undefined>) {}

  request(requester: PageRequester): void {
    this.requesters.add(requester);
    if (this.running) return;
    this.running = true;
    // Wait for the end of the tick, so that other subscribers that fall behind in it can share the first read.
    nextTick(() => void this.run());
  }

  cancel(requester: PageRequester): void {
    this.requesters.delete(requester);
  }

  private async run(): Promise<void> {
    while (this.requesters.size > 0) {
      const waitingBeforeRead = new Set(this.requesters);
      const after = this.choosePosition();
      const start = await this.fetchPage(after);
      if (!start) return;
      for (const requester of Array.from(this.requesters)) {
        if (!this.requesters.delete(requester)) continue;
        const position = requester.position!;
        // The read can't show a loss for a position before the one that it started from. Nor can it for a requester
        // that came during the read, whose position may be newer than what the read saw.
        const covered = waitingBeforeRead.has(requester) && !isBefore(position, after);
        const lost =
          covered &&
          (!start.first || isBefore(position, start.first)) &&
          !isSamePosition(position, start.previous);
        requester.onFetched(lost ? start.previous : undefined);
      }
    }
    this.running = false;
  }

  /**
   * Chooses where to read next. It alternates between the earliest position, whose page serves the most requesters,
   * and the latest, so that a long replay doesn't delay a subscriber that has nearly caught up.
   */
  private choosePosition(): Position {
    const { earliestNext } = this;
    this.earliestNext = !earliestNext;
    let best: Position | undefined;
    for (const { position } of this.requesters) {
      if (!best || isBefore(position!, best) === earliestNext) best = position;
    }
    return best!;
  }
}
