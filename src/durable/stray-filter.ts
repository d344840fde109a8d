import type { Body } from '../core/delivery';
import type { Hub } from '../core/hub';
import type { Route } from '../core/route';
import { Queue } from '../util/queue';
import type { History, StoredMessage } from './history';
import { digestOfBody, isSameBatch, MissedMessages, type MissedRecords } from './missed-messages';
import { isBefore, type Position, START } from './position';

/** If the history doesn't answer while this much is waiting, the oldest bodies are delivered as plain messages. */
const HELD_LIMITS = { bodies: 10_000, bytes: 4 * 2 ** 20 };
/** With more unread gaps than this, the oldest is forgotten. */
const MAX_GAPS = 64;

/** The parts of a `Feed` that its filter uses. */
interface FilteredFeed {
  readonly route: Route;
  readonly head: Position | undefined;
  readonly wanted: boolean;
  readonly generation: number;
  readonly mayBeMidBatch: boolean;
  advanceTo(position: Position): void;
}

interface HeldBody {
  readonly body: Body;
  readonly digest: string;
  /** The connection that it came on, as `MissedMessages` counts them. */
  readonly connection: number;
}

/**
 * Decides whether a body that came without a marker is a plain `PUBLISH`, which must be delivered, or a stray: a stored
 * message whose marker the Cluster bus lost, or delivered before this connection was made. Subscribers get a stray's
 * message from the history, so the stray itself is dropped.
 *
 * The two look alike, and a stray can be any time late, as when a frozen master wakes. But a connection gets each
 * stored message at most once. So a body is a stray if the history has an equal one that hasn't arrived on this
 * connection, and each of those excuses only one.
 *
 * The history is read only when such a body comes. Bodies wait for the answer in order, and stored messages pass them.
 * What has arrived is known only for the present connection, so a body that outlasts its own is a stray if any stored
 * message equals it.
 */
export class StrayFilter {
  private readonly held = new Queue<HeldBody>();
  private heldBytes = 0;
  private isJudging = false;
  /** The parts of the history that the feed's head has jumped over, and that haven't been read into `missed` yet. */
  private readonly gaps: { after: Position; upTo: Position }[] = [];
  private readonly missed: MissedMessages;
  /** The head at which the feed began, or at which it last lost its connection. */
  private origin: Position | undefined;
  private expectsEarlier = false;
  /** A subscription begins in the middle of at most one batch. This is a position in it, once a stray has shown it. */
  private earlierBatch: Position | undefined;

  constructor(
    private readonly context: { hub: Hub; history: History; missedRecords: MissedRecords },
    private readonly feed: FilteredFeed,
  ) {
    this.missed = new MissedMessages(context.missedRecords);
  }

  /** Takes a body that came without a marker. During a sync, strays are common and nobody is owed a plain message. */
  hold(body: Body): void {
    if (!this.origin || this.feed.mayBeMidBatch) return;
    this.held.push({ body, digest: digestOfBody(body), connection: this.missed.connection });
    this.heldBytes += body.length;
    while (this.held.size > HELD_LIMITS.bodies || (this.heldBytes > HELD_LIMITS.bytes && this.held.size > 1))
      this.releaseOldest();
    void this.judge();
  }

  /** Notes that the messages after one position, up to another, haven't arrived. */
  onGap(after: Position, upTo: Position): void {
    if (isBefore(after, upTo) && this.gaps.push({ after, upTo }) > MAX_GAPS) this.gaps.shift();
  }

  /** A message has come with its marker, after the head had passed it. A body that was taken for it was a plain one. */
  onLateMessage(position: Position, body: Body): void {
    const wasMistaken = this.missed.arrivalOf(position) === 'stray';
    this.missed.setArrival(position, 'marked');
    if (wasMistaken) this.deliver(body);
  }

  /** Notes the missed messages among those read for replay, since the history may drop them before a stray comes. */
  onPage(entries: StoredMessage[]): void {
    for (const entry of entries) {
      const { position } = entry;
      if (this.gaps.some(({ after, upTo }) => isBefore(after, position) && !isBefore(upTo, position)))
        this.missed.add(entry);
    }
  }

  /** The next connection may be to a node that the bus reaches later, so any earlier message can come once more. */
  onDisconnected(): void {
    if (!this.origin) return;
    this.gaps.length = 0;
    this.missed.forgetArrivals();
    this.origin = this.feed.head;
    this.earlierBatch = undefined;
    this.expectsEarlier = false;
    this.expectEarlier();
  }

  onSynced(head: Position): void {
    if (!this.origin && this.expectsEarlier) this.onGap(START, head);
    this.origin ??= head;
    void this.judge();
  }

  /**
   * Counts the messages up to `origin` as missed too. That is for when a subscriber may have had them
   * already, or the bus is known to be late. Otherwise a body that equals one is far likelier to be a plain message.
   */
  expectEarlier(): void {
    if (this.origin && !this.expectsEarlier) this.onGap(START, this.origin);
    this.expectsEarlier = true;
  }

  /** Judges the held bodies, as many at a time as are waiting. While the feed is interrupted, they wait for its sync. */
  private async judge(): Promise<void> {
    if (this.isJudging) return;
    this.isJudging = true;
    const { feed, held } = this;
    while (held.size > 0 && feed.wanted && feed.route.live) {
      const round = new Set(Array.from({ length: held.size }, (_, index) => held.at(index)));
      const { generation } = feed;
      // If Redis refuses the reads, the bodies are judged by what is known already.
      const stored = await this.findMissed(round).catch(() => undefined);
      while (feed.generation === generation && round.has(held.first!)) this.releaseOldest(stored);
    }
    this.isJudging = false;
  }

  /** Brings `missed` up to date for these bodies. It gives the digests of those whose equal it has seen in the history. */
  private async findMissed(bodies: Set<HeldBody>): Promise<Set<string>> {
    const digests = new Set(Array.from(bodies, ({ digest }) => digest));
    const stored = new Set<string>();
    const { feed } = this;
    const { generation } = feed;
    // A stray may be the only sign of a message that lies beyond the head.
    let newest: Position | undefined;
    const after = this.held.first!.connection === this.missed.connection ? feed.head! : START;
    await this.scan(after, undefined, ({ position, body }) => {
      const digest = digestOfBody(body);
      if (!digests.has(digest)) return;
      stored.add(digest);
      newest = position;
    });
    if (newest && feed.generation === generation) feed.advanceTo(newest);
    for (let gap; (gap = this.gaps[0]);) {
      await this.scan(gap.after, gap.upTo, (entry) => this.missed.add(entry));
      if (this.gaps[0] === gap) this.gaps.shift();
    }
    return stored;
  }

  /** Visits the stored messages after a position, up to another or else to the head that the first read finds. */
  private async scan(
    after: Position,
    upTo: Position | undefined,
    visit: (entry: StoredMessage) => void,
  ): Promise<void> {
    const { feed } = this;
    const requester = {
      retriesRefusals: false,
      get wanted(): boolean {
        return feed.wanted;
      },
    };
    do {
      const { head, entries } = await this.context.history.read(feed.route.topic, after, requester);
      upTo ??= head;
      for (const entry of entries) if (!isBefore(upTo, entry.position)) visit(entry);
      after = entries.at(-1)?.position ?? upTo;
    } while (isBefore(after, upTo));
  }

  private releaseOldest(stored?: Set<string>): void {
    const { body, digest, connection } = this.held.shift()!;
    const { missed } = this;
    this.heldBytes -= body.length;
    const isStray =
      connection === missed.connection ? this.claim(digest) : stored?.has(digest) || missed.find(digest);
    if (!isStray) this.deliver(body);
  }

  /** Takes a body for that of a missed message, if there is one that it can be. */
  private claim(digest: string): boolean {
    const position = this.missed.find(digest);
    if (!position) return false;
    const isEarlier = !isBefore(this.origin!, position);
    if (isEarlier && !isSameBatch((this.earlierBatch ??= position), position)) return false;
    this.missed.setArrival(position, 'stray');
    return true;
  }

  private deliver(body: Body): void {
    const { route, wanted } = this.feed;
    if (wanted) this.context.hub.receive(route, route.topic, body);
  }
}
