import type { Hub } from '../core/hub';
import type { Route, RouteFeed } from '../core/route';
import type { PubSubError } from '../errors';
import { type Deferred, deferred, within } from '../util/promises';
import { CheckpointSchedule } from './checkpoint-schedule';
import { cursorAt, digestOf } from './cursor';
import { Fetcher, type PageStart } from './fetcher';
import type { History, HistoryPage, HistoryRequester, StoredMessage } from './history';
import type { MissedRecords } from './missed-messages';
import type { DurablePolicy } from './options';
import { type Entry, type PageBudget, PageCache } from './page-cache';
import { isBefore, isSamePosition, type Position } from './position';
import type { SkipTracker } from './skip-tracker';
import { StrayFilter } from './stray-filter';

/** How long a sync waits for its marker. After that, the `StrayFilter` looks out for older messages' bodies too. */
const MARKER_WAIT_MS = 1000;

/** The objects that all the feeds of one engine share. */
export interface FeedContext {
  readonly hub: Hub;
  readonly history: History;
  readonly policy: DurablePolicy;
  readonly budget: PageBudget;
  readonly missedRecords: MissedRecords;
  readonly feeds: Set<Feed>;
  removeFeed(feed: Feed): void;
}

/**
 * One durable topic as this process sees it. The feed decodes the topic's live messages, tracks the newest position
 * in its history (the head), and reads pages of history for subscribers that have fallen behind.
 *
 * Every message names its own position and that of the message before it, so a missed message shows as a break in
 * that chain. The feed only supplies messages. Each subscriber has a `Follower`, which decides what that subscriber
 * gets next.
 *
 * On Redis, messages are published in batches, and each batch is preceded by a marker: a small message on a separate
 * channel that gives the positions of the bodies that follow.
 */
export class Feed implements RouteFeed, HistoryRequester {
  readonly digest: string;
  readonly pageCache: PageCache;
  readonly fetcher = new Fetcher((after) => this.fetchPage(after));
  /** Takes the bodies that come without a marker, where the Cluster bus can part the two. */
  readonly strays: StrayFilter | undefined;
  /** The newest position that this process knows of. It is unset until the first sync or live message. */
  head: Position | undefined;
  /** Becomes false when the feed closes, which tells the history to stop retrying its reads. */
  wanted = true;
  /** Made by the first follower that filters with `where`. */
  skipTracker: SkipTracker | undefined;
  /** How many readers need pages of history: followers that are behind, and pending checks of `reportRecovery`. */
  private laggingCount = 0;
  /** The head that the latest page read returned, and the value of `this.head` when that read began. */
  private lastRead: { head: Position; localHead: Position | undefined } | undefined;
  /**
   * Increases with each interruption and each completed sync. The head from a read that began in an earlier
   * generation is ignored, because a failover may since have lost the messages that it counted.
   */
  generation = 0;
  /**
   * Whether the head was set by a live message on the present connection. Live messages arrive in order, so the next
   * one is then known to be new. A head that came from a read may be ahead of messages still in transit.
   */
  private headIsFromLiveMessage = false;
  /** Whether the subscription has stayed connected since the last sync, on a transport that drops no messages. */
  private missedNothingSinceSync = false;
  /** Identifies the sync in progress, so that one which was interrupted can tell that its result is out of date. */
  private currentSync: object | undefined;
  /** Resolves when the first marker arrives during a sync. That master's earlier batches have then gone by. */
  private firstMarker: Deferred<void> | undefined;
  /** The head at the time when the subscription was interrupted. The next completed sync reports and clears it. */
  private interruptedAt: Position | undefined;
  private checkpointSchedule: CheckpointSchedule | undefined;

  constructor(
    private readonly context: FeedContext,
    readonly route: Route,
  ) {
    this.digest = digestOf(route.topic);
    this.pageCache = new PageCache(context.budget);
    this.strays = context.history.usesClusterBus ? new StrayFilter(context, this) : undefined;
    context.feeds.add(this);
  }

  /** When clients that can resume are told their positions. Only a topic that has such clients gets one. */
  get checkpoints(): CheckpointSchedule {
    return (this.checkpointSchedule ??= new CheckpointSchedule(this.context.policy));
  }

  get retriesRefusals(): boolean {
    return this.route.outlastsRefusals;
  }

  /** Whether a body may arrive without its marker, because the subscription began in the middle of a batch. */
  get mayBeMidBatch(): boolean {
    return this.currentSync !== undefined && this.strays !== undefined;
  }

  /** Handles a live message from the transport. It ignores one that is already known, and dispatches any other. */
  receive({ previous, position, body }: StoredMessage): void {
    const head = this.head ?? previous;
    // A `seq` of 0 is the start of a new history, so the old one was flushed or has expired. If this feed saw all of
    // the old history, nothing was lost, and the message is treated as following directly on the old head.
    const restarted =
      previous.seq === 0 &&
      this.missedNothingSinceSync &&
      (this.headIsFromLiveMessage || isBefore(head, position));
    const follows = restarted || isSamePosition(previous, head);
    if (!follows) {
      if (!isBefore(head, position)) return this.strays?.onLateMessage(position, body);
      this.strays?.onGap(head, previous);
    }
    const entry = this.decode({ previous: follows ? head : previous, position, body });
    this.headIsFromLiveMessage = true;
    this.head = position;
    if (!follows && !this.interruptedAt) this.reportRecovery(head, previous);
    this.skipTracker?.beforeDispatch(entry);
    this.route.dispatch(entry);
    this.skipTracker?.afterDispatch(entry);
    this.checkpointSchedule?.countMessage();
    if (this.laggingCount > 0 || this.pageCache.isLingering) this.pageCache.addLive(entry);
  }

  /** The transport calls this when a marker arrives. */
  onMarker(): void {
    this.firstMarker?.resolve();
    this.firstMarker = undefined;
  }

  /**
   * Reads the head from the history, and then confirms the route to its subscribers. It is called whenever the server
   * has confirmed the subscription, so every message after that head will arrive live.
   */
  sync(): void {
    if (this.currentSync) return;
    const attempt = (this.currentSync = {});
    const headBeforeSync = this.head;
    this.onMarker();
    const marker = this.mayBeMidBatch ? (this.firstMarker = deferred<void>()) : undefined;
    void this.read(undefined).then(async (page) => {
      // The reply to the read doesn't travel over the Cluster bus, so it can overtake the rest of a batch that began
      // before we subscribed. The read also sent an empty marker over the bus, which arrives after that batch.
      if (page && marker && !(await within(MARKER_WAIT_MS, marker.promise))) this.strays!.expectEarlier();
      if (!page || !this.wanted || this.currentSync !== attempt) return;
      const { interruptedAt } = this;
      // Keep our own head only if a live message that arrived during the read has already taken it as far.
      if (this.head === headBeforeSync || isBefore(this.head!, page.head)) this.setHeadFromRead(page.head);
      this.currentSync = this.interruptedAt = undefined;
      this.invalidateReads();
      this.missedNothingSinceSync = this.context.history.lossless;
      this.route.confirm();
      this.checkpointSchedule?.schedule();
      if (interruptedAt) this.reportRecovery(interruptedAt, page.head);
      this.strays?.onSynced(page.head);
    });
  }

  /** Moves the head forward to a position that a read has found, and has the followers catch up. */
  advanceTo(position: Position): void {
    if (!isBefore(this.head!, position)) return;
    this.setHeadFromRead(position);
    for (let at = this.route.first; at; at = at.next) at.sink?.gap();
    this.checkpointSchedule?.schedule();
  }

  /** Notes that live messages may be missed from now until the next sync, as when the connection is lost. */
  interrupt(): void {
    if (this.route.confirmedUpTo > 0) this.interruptedAt ??= this.head;
    this.currentSync = undefined;
    this.invalidateReads();
    this.missedNothingSinceSync = this.headIsFromLiveMessage = false;
  }

  recover(): void {
    this.route.interrupt();
    this.sync();
  }

  close(): void {
    this.wanted = false;
    this.onMarker();
    this.pageCache.clear();
    this.context.removeFeed(this);
  }

  /**
   * `HeadPoller` calls this when the history's head differs from ours and no live message has arrived to explain it.
   * The feed then recovers as it does after a lost connection.
   */
  onHeadMismatch(head: Position | undefined): void {
    // The history has expired or was flushed, and is still empty. We had all of it, so there is nothing to recover.
    if (this.missedNothingSinceSync && !head?.seq) this.route.owner.onHistoryReset?.(this.route.topic);
    else this.recover();
  }

  /** Whether a follower at this position has had every message that is known to exist. */
  isCurrent(position: Position): boolean {
    const { head, lastRead } = this;
    if (isSamePosition(position, head)) return true;
    // A read can be ahead of the live messages. Its head counts too, unless a later live message has passed it.
    return (
      isSamePosition(position, lastRead?.head) && (head === lastRead!.localHead || isBefore(head!, position))
    );
  }

  /** Counts a reader that falls behind (1) or catches up (-1). Pages are cached while one is behind. */
  countLagging(change: 1 | -1): void {
    if ((this.laggingCount += change) > 0) return;
    // Where clients resume, more of them are likely to follow.
    if (this.checkpointSchedule) this.pageCache.linger(() => this.laggingCount > 0);
    else this.pageCache.clear();
  }

  private invalidateReads(): void {
    this.lastRead = undefined;
    this.generation++;
    if (this.laggingCount === 0) this.pageCache.clear();
  }

  private setHeadFromRead(head: Position): void {
    if (isSamePosition(head, this.head)) return;
    if (this.head) this.strays?.onGap(this.head, head);
    this.head = head;
    this.headIsFromLiveMessage = false;
  }

  /**
   * Tells the route's owner if the messages between two positions are still in the history. If they aren't, it
   * says nothing, because each follower reports its own loss.
   */
  private reportRecovery(from: Position, to: Position): void {
    const { owner, topic } = this.route;
    if (!owner.onRecovered) return;
    if (isSamePosition(from, to)) return owner.onRecovered(topic, 0);
    const requester = {
      position: from,
      onFetched: (resumeAt?: Position): void => {
        const replayable = this.pageCache.after(from) !== undefined;
        if (!replayable && !resumeAt && !isSamePosition(from, this.lastRead?.head))
          return this.fetcher.request(requester);
        if (!resumeAt) owner.onRecovered?.(topic, Math.max(0, to.seq - from.seq));
        this.countLagging(-1);
      },
    };
    this.countLagging(1);
    this.fetcher.request(requester);
  }

  /** Reads the page after a position into the cache. It resolves to `undefined` if the feed has closed or failed. */
  private async fetchPage(after: Position): Promise<PageStart | undefined> {
    const { head: localHead, generation } = this;
    const page = await this.read(after);
    if (!page) return undefined;
    await this.route.owner.passBarriers?.();
    if (!this.wanted) return undefined;
    const { head, entries } = page;
    this.strays?.onPage(entries);
    // Someone may have deleted entries from the middle of the history. Only those before the first gap are used.
    const gapIndex = entries.findIndex(
      ({ previous }, index) => index > 0 && !isSamePosition(previous, entries[index - 1]!.position),
    );
    const consecutive = gapIndex === -1 ? entries : entries.slice(0, gapIndex);
    if (generation === this.generation) this.lastRead = { head, localHead };
    if (consecutive.length > 0 && this.laggingCount > 0)
      this.pageCache.addPage(consecutive.map((stored) => this.decode(stored)));
    return { previous: consecutive[0]?.previous ?? head, first: consecutive[0]?.position };
  }

  /** Reads from the history. The history retries passing faults itself, so an error here fails the route. */
  private async read(after: Position | undefined): Promise<HistoryPage | undefined> {
    const { hub, history } = this.context;
    try {
      const page = await history.read(this.route.topic, after, this);
      return this.wanted ? page : undefined;
    } catch (error) {
      hub.refuse(this.route, error as PubSubError);
      return undefined;
    }
  }

  private decode({ previous, position, body }: StoredMessage): Entry {
    const meta = { topic: this.route.topic, cursor: cursorAt(this.digest, position) };
    return this.route.owner.decode(body, meta, position, previous) as Entry;
  }
}
