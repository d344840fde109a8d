import { noop } from '../util/promises';
import { now, startInterval, stopTimer, type Timer } from '../util/timers';
import type { Feed, FeedContext } from './feed';
import type { HeadProbe, ProbeListener } from './history';
import { isSamePosition, type Position } from './position';

/** Each interval is divided into this many ticks, so that the topics aren't all polled at once. */
const TICKS_PER_INTERVAL = 10;
const MIN_TICK_MS = 2;
/** How many topics are polled in one interval where a connected subscriber can't normally miss a message. */
const LOSSLESS_TOPICS_PER_INTERVAL = 1000;

/**
 * Periodically reads the head (the newest position) of each durable topic that has had no message lately. A lost
 * message is normally noticed when the next one arrives, so without polling the loss of the last one would go unseen.
 * Polling also renews the head's expiry, so that it lasts for as long as the topic has subscribers.
 *
 * A round visits every topic once. Where the transport can drop messages, as a Cluster's bus can, a round takes one
 * interval. Elsewhere a loss comes with a lost connection, which makes the feed read its head anyway. Polling is then
 * only a safety net, so it runs at a fixed rate, and a round takes longer the more topics there are, up to `renewMs`.
 */
export class HeadPoller {
  /** Heads that differed from the feed's. Each is checked again a tick later, as the message may be in transit. */
  readonly pendingMismatches: (() => void)[] = [];
  private readonly polls = new WeakMap<Feed, TopicPoll>();
  private readonly tickMs: number;
  private timer: Timer | undefined;
  private readonly maxIntervalsPerRound: number;
  /** The feeds that this round has yet to visit. Those that open meanwhile come last, and may wait for the next. */
  private unvisited: Iterator<Feed, undefined> | undefined;
  private visitsLeft = 0;
  private ticksLeft = 0;

  constructor(
    readonly context: FeedContext,
    intervalMs: number,
    readonly renewMs: number,
  ) {
    const tickMs = Math.max(MIN_TICK_MS, Math.min(intervalMs, renewMs) / TICKS_PER_INTERVAL);
    this.maxIntervalsPerRound = context.history.lossless
      ? Math.floor(renewMs / (tickMs * TICKS_PER_INTERVAL))
      : 1;
    this.tickMs = tickMs;
  }

  /** Starts polling, unless it is polling already. */
  start(): void {
    this.timer ??= startInterval(() => this.step(), this.tickMs).unref();
  }

  stop(): void {
    stopTimer(this.timer);
    this.timer = this.unvisited = undefined;
    this.visitsLeft = this.ticksLeft = 0;
    this.pendingMismatches.length = 0;
  }

  private step(): void {
    for (const check of this.pendingMismatches.splice(0)) check();
    if (this.ticksLeft === 0) this.startRound();
    const time = now();
    for (let visits = Math.ceil(this.visitsLeft / this.ticksLeft--); visits > 0; visits--) {
      const feed = this.unvisited?.next().value;
      if (!feed) return this.endRoundEarly();
      this.visitsLeft--;
      let poll = this.polls.get(feed);
      if (!poll) this.polls.set(feed, (poll = new TopicPoll(this, feed)));
      poll.visit(time);
    }
  }

  private startRound(): void {
    const { feeds } = this.context;
    const intervals = Math.min(
      Math.ceil(feeds.size / LOSSLESS_TOPICS_PER_INTERVAL),
      this.maxIntervalsPerRound,
    );
    this.unvisited = feeds.values();
    this.visitsLeft = feeds.size;
    this.ticksLeft = Math.max(1, intervals) * TICKS_PER_INTERVAL;
  }

  /** The round's other feeds have closed, so the next round starts with the next interval. */
  private endRoundEarly(): void {
    this.visitsLeft = 0;
    this.ticksLeft %= TICKS_PER_INTERVAL;
  }
}

/** Polls one topic, with at most one poll in flight. */
class TopicPoll implements ProbeListener {
  /** The feed's head at the last visit. While a poll is in flight, it is the head that the poll expects. */
  private head: Position | undefined;
  private renewedAt = -Infinity;
  private inFlight = false;
  private probe: HeadProbe | undefined;

  constructor(
    private readonly poller: HeadPoller,
    private readonly feed: Feed,
  ) {
    this.head = feed.head;
  }

  visit(time: number): void {
    if (this.inFlight) return;
    const { head, route } = this.feed;
    const quiet = this.head === head;
    this.head = head;
    if (!quiet || !head) return;

    const { context, renewMs } = this.poller;
    const renew = time - this.renewedAt >= renewMs;
    if (renew) this.renewedAt = time;
    this.inFlight = true;
    this.probe ??= context.history.createProbe?.(route.topic, this);
    if (this.probe) this.probe.check(head, renew);
    else this.peek(renew);
  }

  onProbed(confirmed: boolean, renew: boolean): void {
    if (confirmed) this.inFlight = false;
    else this.peek(renew);
  }

  private peek(renew: boolean): void {
    const { feed, head, poller } = this;
    const unchanged = (): boolean => feed.head === head && feed.wanted && feed.route.live;
    void poller.context.history
      .peek(feed.route.topic, renew, feed)
      .then((actual) => {
        if (!isSamePosition(head!, actual))
          poller.pendingMismatches.push(() => unchanged() && feed.onHeadMismatch(actual));
      }, noop)
      .finally(() => (this.inFlight = false));
  }
}
