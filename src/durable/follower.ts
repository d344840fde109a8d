import type { Delivery } from '../core/delivery';
import type { Route } from '../core/route';
import type { RouteSink, Sink } from '../core/sink';
import { PubSubError } from '../errors';
import { quote } from '../util/quote';
import { mustYield, park, type Resumable } from '../util/time-slicing';
import { nextTick } from '../util/timers';
import type { CursorSet } from './cursor-set';
import type { Feed } from './feed';
import type { PageRequester } from './fetcher';
import type { Entry } from './page-cache';
import { isAcrossLoss, isBefore, isSamePosition, type Position, START } from './position';
import { type IndexedFollower, SkipTracker } from './skip-tracker';

/**
 * A subscriber that is behind gets this many entries at a time, and more once it has read them. That way a stalled
 * subscriber doesn't keep whole pages in memory.
 */
const REPLAY_BATCH_SIZE = 32;

/**
 * Tracks one subscriber's position in one durable topic, and stands between the topic's route and that subscriber.
 *
 * It forwards only the message that directly follows its position, so nothing arrives twice or out of order. Usually
 * that is the next live message. If a live message doesn't follow, or the subscriber's queue is full, the follower
 * ignores live messages and replays from history until it has caught up. The same steps serve a lost connection, a
 * slow subscriber and a subscription that starts from a cursor.
 *
 * A subscriber that filters with `where` isn't handed the live messages that it doesn't match. Its position moves past
 * them all the same, because it shares that of the topic's `SkipTracker`.
 */
export class Follower implements RouteSink, PageRequester, Resumable, IndexedFollower {
  /**
   * A `live` follower forwards messages as they arrive. One that is `behind` is replaying, or is waiting to go on:
   * for a page to be read, for the subscriber's queue to drain, for its turn on the event loop or for the
   * subscription to be confirmed. One that is `detached` has been unsubscribed.
   */
  private state: 'live' | 'behind' | 'detached' = 'live';
  /**
   * Whether forwarding must wait until the subscription is confirmed. It must if the subscriber starts from a cursor,
   * or if its cursors cover several topics, whose positions all have to be known first.
   */
  private awaitingConfirmation = false;

  readonly feed: Feed;
  /** This is set only if each message's cursor must cover the subscription's other topics too. */
  private readonly cursorSet: CursorSet | undefined;
  /** The subscriber's position, or the tracker that holds it while it is shared. */
  private place: Position | SkipTracker | undefined;

  /** The position just before the first message that was forwarded or lost. */
  private origin: Position | undefined;
  /** The position from which it went on after its latest loss of history. */
  skippedTo: Position | undefined;
  /** Set while it replays from its cursor. It becomes the head at the time when that replay began. */
  private resumesUpTo: Position | 'unknown' | undefined;

  /** `start` is the position of the last message that the subscriber has had. Without one, it starts at the head. */
  constructor(
    route: Route,
    private readonly sink: Sink,
    cursors: CursorSet,
    readonly start: Position | undefined,
    /** Whether the route's index keeps from it the live messages that it doesn't match. */
    readonly indexed: boolean,
    /** Whether the subscriber needs the topic from its first message, and leaves if any is lost. */
    private readonly isWhole = false,
  ) {
    const feed = (this.feed = route.feed as Feed);
    const cursorSet = (this.cursorSet = cursors.combinesTopics ? cursors : undefined);
    this.place = start;
    if (indexed) (feed.skipTracker ??= new SkipTracker()).add(this);
    if (start) {
      this.resumesUpTo = 'unknown';
      sink.countResuming?.(1);
      feed.strays?.expectEarlier();
    }
    if (start || cursorSet) {
      this.awaitingConfirmation = true;
      this.state = 'behind';
      feed.countLagging(1);
    }
    if (feed.route.live) this.place ??= feed.head;
    if (feed.route.live && this.awaitingConfirmation) nextTick(() => this.onPositionKnown());
  }

  /** The position of the last message that the subscriber has had, or that the index has skipped for it. */
  get position(): Position | undefined {
    const { place } = this;
    return place instanceof SkipTracker ? place.position : place;
  }

  /** The position from which a subscriber that has read nothing yet would resume. */
  get startPosition(): Position | undefined {
    return this.origin ?? this.position;
  }

  get isReplaying(): boolean {
    return this.state === 'behind';
  }

  get inspectable(): Sink['inspectable'] {
    return this.sink.inspectable;
  }

  /** Whether messages may come a second time. A listener, such as a subclass's, must see each only once. */
  get canRewind(): boolean {
    return this.state !== 'detached' && this.sink.listenerId === undefined;
  }

  /** Goes back to an earlier position, because the subscriber has given up the unread messages after it. */
  rewind(position: Position): void {
    if (this.state === 'live') {
      this.fallBehind();
      nextTick(() => this.replay(0));
    }
    this.place = position;
    this.cursorSet?.recordPosition(this);
  }

  deliver(delivery: Delivery): void {
    const { previous } = delivery;
    // A message that was published without being stored has no position, and is forwarded as it is.
    if (previous === undefined) return this.sink.deliver(delivery);
    this.place ??= previous;
    if (this.state !== 'live') return;
    if (this.indexed) this.stopSharing();
    if (previous !== this.place && !isSamePosition(previous, this.position)) this.catchUp();
    else if (this.sink.full && this.sink.whenDrained(this)) this.fallBehind();
    else this.forward(delivery as Entry);
  }

  alignWith(previous: Position): void {
    this.place ??= previous;
    if (this.state !== 'live') return;
    if (isSamePosition(previous, this.position)) this.place = this.feed.skipTracker;
    else this.catchUp();
  }

  stopSharing(): void {
    const { place } = this;
    if (!(place instanceof SkipTracker)) return;
    this.place = place.position;
    place.alignLater(this);
  }

  confirm(): void {
    this.place ??= this.feed.head;
    this.sink.confirm();
    this.onPositionKnown();
  }

  /** The route was interrupted. The subscriber isn't told, because what it missed is replayed from history. */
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
    if (this.state === 'behind') this.feed.countLagging(-1);
    this.state = 'detached';
    this.stopSharing();
    this.feed.skipTracker?.delete(this);
    this.feed.fetcher.cancel(this);
    this.finishResuming();
  }

  onFetched(resumeAt?: Position): void {
    if (this.seeksStart) return resumeAt ? this.startAt(resumeAt) : this.feed.fetcher.request(this);
    if (resumeAt) this.skipTo(resumeAt);
    // Use the page at once, even if it is time to yield to the event loop, because it could be evicted meanwhile.
    this.replay(REPLAY_BATCH_SIZE);
  }

  resume(): void {
    this.replay(1);
  }

  private get seeksStart(): boolean {
    return isSamePosition(START, this.position);
  }

  /** `oldest` is the position just before the oldest message that is left, which should be the topic's first. */
  private startAt(oldest: Position): void {
    const first = this.feed.pageCache.after(oldest);
    if (oldest.seq > 0 || (first && isAcrossLoss(oldest, first.position))) this.skipTo(oldest);
    else this.place = oldest;
    if (this.state !== 'detached') this.begin();
  }

  /**
   * Tells the subscriber that messages after its position are no longer in the history, and moves on. A subscriber
   * that responds by reloading its state continues from the head. Any other continues from `oldest`, the position
   * just before the oldest message that is left.
   */
  private skipTo(oldest: Position): void {
    const { feed } = this;
    const text = `The history of ${quote(feed.route.topic)} no longer holds every message that was missed`;
    const error = new PubSubError('HISTORY_LOST', text);
    // Take the head before telling the subscriber. A reload that starts now includes everything up to this head, but
    // may not include the messages up to a later one.
    const { head } = feed;
    this.origin ??= this.position;
    const reloads = this.sink.lose(error);
    this.place = this.skippedTo = reloads && head && isBefore(oldest, head) ? head : oldest;
    this.cursorSet?.recordPosition(this);
    feed.route.owner.onHistoryLost?.(feed.route.topic, error);
  }

  /** Runs after each confirmation. It starts a follower that was waiting, and has any other check what it missed. */
  private onPositionKnown(): void {
    if (!this.awaitingConfirmation) return this.gap();
    this.awaitingConfirmation = false;
    if (this.seeksStart && this.state !== 'detached') this.feed.fetcher.request(this);
    else this.begin();
  }

  private begin(): void {
    if (this.cursorSet) this.cursorSet.onPositionKnown(this);
    else this.resume();
  }

  private catchUp(): void {
    this.fallBehind();
    this.replay(0);
  }

  private fallBehind(): void {
    this.stopSharing();
    this.state = 'behind';
    this.feed.countLagging(1);
    this.sink.setBehind?.(true);
  }

  private finishResuming(): void {
    if (this.resumesUpTo === undefined) return;
    this.resumesUpTo = undefined;
    this.sink.countResuming?.(-1);
  }

  /**
   * Forwards cached entries until the follower has caught up or has to wait, in which case it arranges to be called
   * again. It doesn't yield to the event loop before it has forwarded `minEntries`.
   */
  private replay(minEntries: number): void {
    const { feed, sink } = this;
    if (this.resumesUpTo === 'unknown') this.resumesUpTo = feed.head;
    for (let count = 0; this.state === 'behind'; count++) {
      if (feed.isCurrent(this.position!)) {
        this.state = 'live';
        if (this.indexed) feed.skipTracker!.alignLater(this);
        feed.countLagging(-1);
        this.finishResuming();
        return sink.setBehind?.(false);
      }
      const pause = sink.full || (count > 0 && count % REPLAY_BATCH_SIZE === 0);
      if (pause && sink.whenDrained(this)) return;
      if (count >= minEntries && mustYield()) return park(this);
      const entry = feed.pageCache.after(this.position!);
      if (!entry) return feed.fetcher.request(this);
      this.forward(entry);
      if (this.resumesUpTo && !isBefore(entry.position, this.resumesUpTo as Position)) this.finishResuming();
    }
  }

  private forward(entry: Entry): void {
    if (this.isWhole && isAcrossLoss(entry.previous, entry.position)) return this.skipTo(entry.position);
    this.origin ??= entry.previous;
    this.place = entry.position;
    this.sink.deliver(this.cursorSet ? this.cursorSet.withCombinedCursor(this, entry) : entry);
  }
}
