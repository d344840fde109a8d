import type { Delivery } from '../core/delivery';
import { digestOf, formatCursor, invalidCursor, parseCursor } from './cursor';
import { type Position, START } from './position';
import { PositionLog, positionsAt } from './position-log';

/** The state of one topic of a subscription. `Follower` implements it. */
interface TopicFollower {
  readonly feed: { readonly digest: string };
  readonly position: Position | undefined;
  /** Whether its position also moves past messages that it doesn't forward, which it doesn't record. */
  readonly indexed: boolean;
  resume(): void;
}

/**
 * Handles the cursors of one iterator or listener, which may have several topics. It splits the cursor that the
 * subscriber passed as `after` into a position for each topic, and combines the topics' positions into the cursor of
 * each message.
 */
export class CursorSet {
  /** The positions in the `after` cursor, by the digests of their topics. */
  private readonly startPositions: Map<string, Position> | undefined;
  private readonly isFromStart: boolean;
  private readonly addedDigests = new Set<string>();
  private readonly durableTopics: Set<string> | undefined;
  private readonly followers: TopicFollower[] = [];
  /** How many durable topics don't know their position yet. */
  private awaitingPosition = 0;
  private resumedCount = 0;
  private log: PositionLog | undefined;
  /** For indexed followers: the position of each that `recordSkips` saw last, in the order of `followers`. */
  private seenPositions: (Position | undefined)[] | undefined;

  constructor(
    after: unknown,
    /** The number of topics that have yet to be added. */
    private topicsToAdd: number,
    /** Whether there are several topics that begin together, and each message's cursor covers them all. */
    readonly combinesTopics: boolean,
  ) {
    this.isFromStart = after === 'start';
    this.startPositions = after == null || this.isFromStart ? undefined : parseCursor(after, topicsToAdd);
    this.durableTopics = topicsToAdd > 1 ? new Set() : undefined;
    if (topicsToAdd === 0) this.checkCoverage();
  }

  /** Counts a durable topic that has been added before, and returns whether it is one. A cursor has one position for it. */
  skipRepeat(topic: string): boolean {
    if (!this.durableTopics?.has(topic)) return false;
    if (--this.topicsToAdd === 0) this.checkCoverage();
    this.resumeFollowers();
    return true;
  }

  /**
   * Adds a topic, and returns the position after which it starts, or `undefined` if it starts from the present. It
   * throws `INVALID_CURSOR` if the `after` cursor doesn't fit the subscription's topics.
   */
  add(topic: string, durable: boolean): Position | undefined {
    this.topicsToAdd--;
    if (durable) {
      this.awaitingPosition++;
      this.durableTopics?.add(topic);
    }
    if (!this.startPositions && !this.isFromStart) return undefined;
    if (!durable) throw invalidCursor("came with a pattern, or a topic that isn't durable");
    if (!this.startPositions) return START;
    const digest = digestOf(topic);
    this.addedDigests.add(digest);
    if (!this.startPositions.has(digest) || this.topicsToAdd === 0) this.checkCoverage();
    return this.startPositions.get(digest);
  }

  /** Notes that a follower knows its position. None is resumed until all do, since every cursor names them all. */
  onPositionKnown(follower: TopicFollower): void {
    this.followers.push(follower);
    this.awaitingPosition--;
    this.resumeFollowers();
  }

  private resumeFollowers(): void {
    if (this.awaitingPosition > 0 || (this.topicsToAdd > 0 && (this.startPositions || this.isFromStart)))
      return;
    for (const each of this.followers.slice(this.resumedCount)) each.resume();
    this.resumedCount = this.followers.length;
  }

  /** Records a follower's new position for the cursors of later messages. */
  recordPosition({ feed, position }: TopicFollower): void {
    this.log?.record(feed.digest, position!);
  }

  /**
   * Returns a follower's message with a cursor for all the topics, which is computed only if someone reads it. While
   * a subclass's `subscribe` delays one of the topics, the message has no cursor, because a cursor without that topic
   * would be invalid.
   */
  withCombinedCursor(follower: TopicFollower, delivery: Delivery): Delivery {
    const { topic } = delivery.meta;
    if (this.topicsToAdd > 0 || this.awaitingPosition > 0) return { ...delivery, meta: { topic } };
    this.log ??= new PositionLog(
      new Map(this.followers.map(({ feed, position }) => [feed.digest, position!])),
    );
    if (follower.indexed) this.recordSkips();
    this.recordPosition(follower);
    const snapshot = this.log.latest;
    let cursor: string | undefined;
    const meta = {
      topic,
      get cursor(): string {
        return (cursor ??= formatCursor(positionsAt(snapshot)));
      },
    };
    return { ...delivery, meta };
  }

  /** Without this, a topic on which nothing matches would keep its old position in every cursor, and outlive history. */
  private recordSkips(): void {
    const seen = (this.seenPositions ??= []);
    this.followers.forEach((follower, at) => {
      if (follower.position === seen[at]) return;
      seen[at] = follower.position;
      this.recordPosition(follower);
    });
  }

  private checkCoverage(): void {
    const { startPositions, addedDigests } = this;
    if (
      !startPositions ||
      (startPositions.size === addedDigests.size &&
        [...addedDigests].every((digest) => startPositions.has(digest)))
    )
      return;
    throw invalidCursor("doesn't cover exactly the topics of this subscription");
  }
}
