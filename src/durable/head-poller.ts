import { noop } from '../util/promises';
import { now, startInterval, stopTimer, type Timer } from '../util/timers';
import type { Feed, FeedContext } from './feed';
import { type Position, isSamePosition } from './position';

/** A round is spread over this many ticks, so that many topics don't come due at once. */
const TICKS_PER_ROUND = 10;
const SHORTEST_TICK_MS = 2;

interface Visit {
  head: Position | undefined;
  renewedAt: number;
  busy: boolean;
}

/**
 * Goes round the topics that have been quiet. It finds a last message that was lost with none after it to show the
 * hole, and keeps a topic's head from expiring under its subscribers.
 */
export class HeadPoller {
  private readonly visits = new WeakMap<Feed, Visit>();
  private readonly timer: Timer;
  private round: Feed[] = [];
  private tick = 0;
  /** Checks that wait one tick, for a message that may simply be on its way. */
  private suspicions: (() => void)[] = [];

  constructor(
    private readonly context: FeedContext,
    roundMs: number,
    private readonly renewMs: number,
  ) {
    const tickMs = Math.max(SHORTEST_TICK_MS, Math.min(roundMs, renewMs) / TICKS_PER_ROUND);
    this.timer = startInterval(() => this.step(), tickMs).unref();
  }

  stop(): void {
    stopTimer(this.timer);
    this.round = [];
    this.suspicions = [];
  }

  private step(): void {
    for (const check of this.suspicions.splice(0)) check();
    if (this.tick === 0) this.round = [...this.context.feeds];
    for (let index = this.tick; index < this.round.length; index += TICKS_PER_ROUND)
      this.visit(this.round[index]!);
    this.tick = (this.tick + 1) % TICKS_PER_ROUND;
  }

  private visit(feed: Feed): void {
    const { head, route } = feed;
    const time = now();
    let visit = this.visits.get(feed);
    if (!visit) this.visits.set(feed, (visit = { head, renewedAt: -Infinity, busy: false }));
    const quiet = visit.head === head;
    visit.head = head;
    if (!quiet || visit.busy || !feed.wanted || !head) return;

    const renew = time - visit.renewedAt >= this.renewMs;
    if (renew) visit.renewedAt = time;
    visit.busy = true;
    const unchanged = (): boolean => feed.head === head && feed.wanted && route.live;
    void this.context.history
      .peek(route.topic, renew, feed)
      .then((actual) => {
        if (!isSamePosition(head, actual)) this.suspicions.push(() => unchanged() && feed.suspect(actual));
      }, noop)
      .finally(() => (visit.busy = false));
  }
}
