import { noop } from '../util/promises';
import { now, startInterval, stopTimer, type Timer } from '../util/timers';
import type { Feed, FeedContext } from './feed';
import { isSamePosition, type Position } from './position';

/** Each round of polling is spread over this many ticks, so that the topics aren't all polled at once. */
const TICKS_PER_ROUND = 10;
const MIN_TICK_MS = 2;

interface PollState {
  head: Position | undefined;
  renewedAt: number;
  inFlight: boolean;
}

/**
 * Periodically reads the head (the newest position) of each durable topic that has had no message lately. A lost
 * message is normally noticed when the next one arrives, so without polling the loss of the last one would go unseen.
 * Polling also renews the head's expiry, so that it lasts for as long as the topic has subscribers.
 */
export class HeadPoller {
  private readonly states = new WeakMap<Feed, PollState>();
  private readonly timer: Timer;
  private round: Feed[] = [];
  private tick = 0;
  /** Heads that differed from the feed's. Each is checked again a tick later, as the message may be in transit. */
  private pendingMismatches: (() => void)[] = [];

  constructor(
    private readonly context: FeedContext,
    roundMs: number,
    private readonly renewMs: number,
  ) {
    const tickMs = Math.max(MIN_TICK_MS, Math.min(roundMs, renewMs) / TICKS_PER_ROUND);
    this.timer = startInterval(() => this.step(), tickMs).unref();
  }

  stop(): void {
    stopTimer(this.timer);
    this.round = [];
    this.pendingMismatches = [];
  }

  private step(): void {
    for (const check of this.pendingMismatches.splice(0)) check();
    if (this.tick === 0) this.round = [...this.context.feeds];
    for (let index = this.tick; index < this.round.length; index += TICKS_PER_ROUND)
      this.poll(this.round[index]!);
    this.tick = (this.tick + 1) % TICKS_PER_ROUND;
  }

  private poll(feed: Feed): void {
    const { head, route } = feed;
    const time = now();
    let state = this.states.get(feed);
    if (!state) this.states.set(feed, (state = { head, renewedAt: -Infinity, inFlight: false }));
    const quiet = state.head === head;
    state.head = head;
    if (!quiet || state.inFlight || !feed.wanted || !head) return;

    const renew = time - state.renewedAt >= this.renewMs;
    if (renew) state.renewedAt = time;
    state.inFlight = true;
    const unchanged = (): boolean => feed.head === head && feed.wanted && route.live;
    void this.context.history
      .peek(route.topic, renew, feed)
      .then((actual) => {
        if (!isSamePosition(head, actual))
          this.pendingMismatches.push(() => unchanged() && feed.onHeadMismatch(actual));
      }, noop)
      .finally(() => (state.inFlight = false));
  }
}
