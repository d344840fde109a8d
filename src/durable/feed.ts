import type { Hub } from '../core/hub';
import type { Route, RouteFeed } from '../core/route';
import type { PubSubError } from '../errors';
import { type Deferred, deferred, within } from '../util/promises';
import { cursorAt, digestOf } from './cursor';
import { Fetcher, type Start } from './fetcher';
import type { HistoryRequester, History, HistoryPage, StoredMessage } from './history';
import { type Entry, type PageBudget, PageCache } from './page-cache';
import { isBefore, type Position, isSamePosition } from './position';

/** A marker that takes longer was dropped by a Cluster's bus, and so was whatever went ahead of it. */
const MARKER_WAIT_MS = 1000;

/** What the feeds of one engine share. */
export interface FeedContext {
  readonly hub: Hub;
  readonly history: History;
  readonly budget: PageBudget;
  readonly feeds: Set<Feed>;
}

/** One durable topic in this process: its live messages, how far its history goes, and the pages read from it. */
export class Feed implements RouteFeed, HistoryRequester {
  readonly digest: string;
  readonly pageCache: PageCache;
  readonly fetcher = new Fetcher((after) => this.fetch(after));
  /** The newest place that is known here. Unset until the topic is first confirmed. */
  head: Position | undefined;
  wanted = true;
  /** Followers that aren't taking live messages. */
  private behind = 0;
  /** The head by the latest read, and ours when that read began. */
  private lastRead: { head: Position; ours: Position | undefined } | undefined;
  /** Counts interruptions and syncs. A read from before one may tell of messages that a failover has since lost. */
  private era = 0;
  /** The last live message followed on from the one before, so the next can't be a repeat. */
  private inStep = false;
  /** Since the last sync, no message can have passed us by. */
  private unbroken = false;
  /** Set while a sync is under way. */
  private syncing: object | undefined;
  /** Resolves at the first marker of a sync. Every body after that has had its own. */
  private firstMarker: Deferred<void> | undefined;
  /** The head when the subscription was interrupted, until that is accounted for. */
  private interruptedAt: Position | undefined;

  constructor(
    private readonly context: FeedContext,
    readonly route: Route,
  ) {
    this.digest = digestOf(route.topic);
    this.pageCache = new PageCache(context.budget);
    context.feeds.add(this);
  }

  get retriesRefusals(): boolean {
    return this.route.confirmedUpTo > 0;
  }

  /** Whether a message may come without the marker that went before it, because we subscribed in between. */
  get mayBeMidBatch(): boolean {
    return this.syncing !== undefined && this.context.history.usesClusterBus === true;
  }

  /** From the transport: a live message. */
  receive({ previous, position, body }: StoredMessage): void {
    const head = this.head ?? previous;
    // An origin after a message means that the history was flushed or has expired. Those who saw all of it lost nothing.
    const restarted = previous.seq === 0 && this.unbroken && (this.inStep || isBefore(head, position));
    const follows = restarted || isSamePosition(previous, head);
    if (!follows && !isBefore(head, position)) return;
    const entry = this.decode({ previous: follows ? head : previous, position, body });
    this.inStep = true;
    this.head = position;
    if (!follows && !this.interruptedAt) this.announce(head, previous);
    this.route.dispatch(entry);
    if (this.behind > 0) this.pageCache.addLive(entry);
  }

  /** From the transport: a marker has come. */
  onMarker(): void {
    this.firstMarker?.resolve();
    this.firstMarker = undefined;
  }

  sync(): void {
    if (this.syncing) return;
    const attempt = (this.syncing = {});
    const before = this.head;
    this.onMarker();
    const marker = this.mayBeMidBatch ? (this.firstMarker = deferred<void>()) : undefined;
    void this.read(undefined).then(async (reading) => {
      // The reply doesn't travel by the bus, so it can overtake the rest of a batch that began before we subscribed.
      if (reading && marker) await within(MARKER_WAIT_MS, marker.promise);
      if (!reading || !this.wanted || this.syncing !== attempt) return;
      const { interruptedAt } = this;
      if (this.head === before || isBefore(this.head!, reading.head)) this.moveTo(reading.head);
      this.syncing = this.interruptedAt = undefined;
      this.forgetReads();
      this.unbroken = this.context.history.lossless;
      this.route.confirm();
      if (interruptedAt) this.announce(interruptedAt, reading.head);
    });
  }

  interrupt(): void {
    if (this.retriesRefusals) this.interruptedAt ??= this.head;
    this.syncing = undefined;
    this.forgetReads();
    this.unbroken = this.inStep = false;
  }

  close(): void {
    this.wanted = false;
    this.onMarker();
    this.pageCache.clear();
    this.context.feeds.delete(this);
  }

  /** From the patrol: the history's head differs from ours, and no message has come to explain it. */
  suspect(head: Position | undefined): void {
    if (this.unbroken && !head?.seq) return;
    this.route.interrupt();
    this.sync();
  }

  /** Whether a follower at this place has everything that there is. */
  isCurrent(position: Position): boolean {
    const { head, lastRead } = this;
    if (isSamePosition(position, head)) return true;
    return isSamePosition(position, lastRead?.head) && (head === lastRead!.ours || isBefore(head!, position));
  }

  /** Tells the operator that one of the topic's subscribers has lost messages. */
  reportLoss(error: PubSubError): void {
    this.context.hub.reportHistoryLost(error, this.route.topic);
  }

  /** Counts a follower that falls behind or catches up. Pages are kept only while there is one. */
  countBehind(change: 1 | -1): void {
    if ((this.behind += change) === 0) this.pageCache.clear();
  }

  private forgetReads(): void {
    this.lastRead = undefined;
    this.era++;
  }

  private moveTo(head: Position): void {
    if (isSamePosition(head, this.head)) return;
    this.head = head;
    this.inStep = false;
  }

  /** Reports a recovery, if history bridges the way. If not, each follower reports its own loss. */
  private announce(from: Position, to: Position): void {
    const { reporter } = this.context.hub;
    if (isSamePosition(from, to)) return reporter.recovered(this.route.topic, 0);
    const asker = {
      position: from,
      fetched: (resumeAt?: Position): void => {
        const bridged = this.pageCache.after(from) !== undefined;
        if (!bridged && !resumeAt && !isSamePosition(from, this.lastRead?.head))
          return this.fetcher.ask(asker);
        if (!resumeAt) reporter.recovered(this.route.topic, Math.max(0, to.seq - from.seq));
        this.countBehind(-1);
      },
    };
    this.countBehind(1);
    this.fetcher.ask(asker);
  }

  private async fetch(after: Position): Promise<Start | undefined> {
    const { head: ours, era } = this;
    const reading = await this.read(after);
    if (!reading) return undefined;
    const { head, entries } = reading;
    // Someone may have deleted entries from the middle.
    const hole = entries.findIndex(
      ({ previous }, index) => index > 0 && !isSamePosition(previous, entries[index - 1]!.position),
    );
    const run = hole === -1 ? entries : entries.slice(0, hole);
    if (era === this.era) this.lastRead = { head, ours };
    if (run.length > 0 && this.behind > 0) this.pageCache.addPage(run.map((stored) => this.decode(stored)));
    return { previous: run[0]?.previous ?? head, first: run[0]?.position };
  }

  private async read(after: Position | undefined): Promise<HistoryPage | undefined> {
    const { hub, history } = this.context;
    try {
      const reading = await history.read(this.route.topic, after, this);
      return this.wanted ? reading : undefined;
    } catch (error) {
      hub.refuse(this.route, error as PubSubError);
      return undefined;
    }
  }

  private decode({ previous, position, body }: StoredMessage): Entry {
    const meta = { topic: this.route.topic, cursor: cursorAt(this.digest, position) };
    return this.context.hub.decode(body, meta, position, previous) as Entry;
  }
}
