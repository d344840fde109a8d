import type { Delivery } from '../core/delivery';
import type { Route } from '../core/route';
import type { RouteSink, Sink } from '../core/sink';
import { PubSubError } from '../errors';
import { quote } from '../util/quote';
import { mustYield, park, type Resumable } from '../util/time-slicing';
import { nextTick } from '../util/timers';
import type { CursorSet } from './cursor-set';
import type { Feed } from './feed';
import type { Asker } from './fetcher';
import type { Entry } from './page-cache';
import { isBefore, type Position, isSamePosition } from './position';

/** A subscriber that is behind gets this many entries, and more when it has read them. A stalled one holds no page. */
const WINDOW = 32;

/**
 * One subscriber's place in one durable topic. It passes on only the entry that follows that place, live if it
 * can and else from history, so nothing comes twice or out of order, whatever made it fall behind.
 */
export class Follower implements RouteSink, Asker, Resumable {
  /** `behind`: something is due to call `resume`, be it a read, a drained queue or a confirmation. */
  private state: 'live' | 'behind' | 'gone' = 'live';
  /** Set until the subscription is confirmed, where it can't simply take whatever comes first. */
  private held = false;

  readonly feed: Feed;
  /** Set where each message's cursor must cover the subscription's other topics too. */
  private readonly tracker: CursorSet | undefined;

  constructor(
    route: Route,
    private readonly sink: Sink,
    cursors: CursorSet,
    public position: Position | undefined,
  ) {
    const feed = (this.feed = route.feed as Feed);
    const tracker = (this.tracker = cursors.combinesTopics ? cursors : undefined);
    if (position || tracker) this.hold();
    if (feed.route.live) this.position ??= feed.head;
    if (feed.route.live && this.held) nextTick(() => this.anchored());
  }

  deliver(delivery: Delivery): void {
    const { previous } = delivery;
    if (previous === undefined) return this.sink.deliver(delivery);
    this.position ??= previous;
    if (this.state !== 'live') return;
    if (isSamePosition(previous, this.position) && !this.sink.full) this.pass(delivery as Entry);
    else this.catchUp();
  }

  confirm(): void {
    this.position ??= this.feed.head;
    this.sink.confirm();
    this.anchored();
  }

  gap(): void {
    if (this.state === 'live') this.catchUp();
  }

  fail(error: unknown): void {
    this.sink.fail(error);
  }

  close(endIterators: boolean): void {
    this.sink.close(endIterators);
  }

  detached(): void {
    if (this.state === 'behind') this.feed.countBehind(-1);
    this.state = 'gone';
    this.feed.fetcher.cancel(this);
  }

  fetched(resumeAt?: Position): void {
    if (resumeAt) this.skipTo(resumeAt);
    // At once, even if the event loop is owed a turn: by then the page might be gone.
    this.advance(WINDOW);
  }

  resume(): void {
    this.advance(1);
  }

  /** Tells the subscriber that history no longer reaches its place, and moves it past the hole. */
  private skipTo(oldest: Position): void {
    const { feed } = this;
    const text = `The history of ${quote(feed.route.topic)} no longer holds every message that was missed`;
    const error = new PubSubError('HISTORY_LOST', text);
    // Read first, since a reload that begins at once is newer than this head but maybe not than a later one.
    const { head } = feed;
    const reloads = this.sink.lose(error);
    this.position = reloads && head && isBefore(oldest, head) ? head : oldest;
    this.tracker?.moved(this);
    feed.reportLoss(error);
  }

  private hold(): void {
    this.held = true;
    this.state = 'behind';
    this.feed.countBehind(1);
  }

  private anchored(): void {
    if (!this.held) return this.gap();
    this.held = false;
    if (this.tracker) this.tracker.anchored(this);
    else this.resume();
  }

  private catchUp(): void {
    this.state = 'behind';
    this.feed.countBehind(1);
    this.advance(0);
  }

  /** Passes on what is on the pageCache, at least `certain` entries if there is room, and arranges to be resumed. */
  private advance(certain: number): void {
    const { feed, sink } = this;
    for (let count = 0; this.state === 'behind'; count++) {
      if (feed.isCurrent(this.position!)) {
        this.state = 'live';
        return feed.countBehind(-1);
      }
      const pause = sink.full || (count > 0 && count % WINDOW === 0);
      if (pause && sink.whenDrained(this)) return;
      if (count >= certain && mustYield()) return park(this);
      const entry = feed.pageCache.after(this.position!);
      if (!entry) return feed.fetcher.ask(this);
      this.pass(entry);
    }
  }

  private pass(entry: Entry): void {
    this.position = entry.position;
    this.sink.deliver(this.tracker ? this.tracker.widen(this, entry) : entry);
  }
}
