import type { Delivery } from '../core/delivery';
import { digestOf, formatCursor, invalidCursor, parseCursor } from './cursor';
import type { Position } from './position';
import { PositionLog, positionsAt } from './position-log';

/** One topic of a subscription. `Follower` implements it. */
export interface TopicFollower {
  readonly feed: { readonly digest: string };
  readonly position: Position | undefined;
  resume(): void;
}

/** What the topics of one iterator or listener have in common: the cursor that it came with, and those it gives. */
export class CursorSet {
  private readonly given: Map<string, Position> | undefined;
  private readonly covered = new Set<string>();
  private readonly followers: TopicFollower[] = [];
  private unanchored = 0;
  private released = 0;
  private log: PositionLog | undefined;

  constructor(
    after: unknown,
    /** How many topics have yet to be added. */
    private remaining: number,
    /** Whether anyone will see a cursor that covers several topics. */
    readonly combinesTopics: boolean,
  ) {
    this.given = after == null ? undefined : parseCursor(after, remaining);
    if (remaining === 0) this.checkCoverage();
  }

  /** Gives the place where a topic starts, or nothing for now. Throws `INVALID_CURSOR`. */
  add(topic: string, durable: boolean): Position | undefined {
    this.remaining--;
    if (durable) this.unanchored++;
    if (!this.given) return undefined;
    if (!durable) throw invalidCursor("came with a pattern, or a topic that isn't durable");
    const digest = digestOf(topic);
    this.covered.add(digest);
    if (!this.given.has(digest) || this.remaining === 0) this.checkCoverage();
    return this.given.get(digest);
  }

  /** A follower knows its place. None goes on before all do, since every cursor names them all. */
  anchored(follower: TopicFollower): void {
    this.followers.push(follower);
    if (--this.unanchored > 0) return;
    if (this.remaining > 0 && this.given) return;
    for (const each of this.followers.slice(this.released)) each.resume();
    this.released = this.followers.length;
  }

  /** A follower has a new place. */
  moved({ feed, position }: TopicFollower): void {
    this.log?.record(feed.digest, position!);
  }

  /**
   * A follower's message, with a cursor for all the topics that is worked out only if someone reads it. There is
   * none while a subclass's `subscribe` holds a topic back, because one that left it out would be invalid.
   */
  widen(follower: TopicFollower, delivery: Delivery): Delivery {
    const { topic } = delivery.meta;
    if (this.remaining > 0 || this.unanchored > 0) return { ...delivery, meta: { topic } };
    this.log ??= new PositionLog(
      new Map(this.followers.map(({ feed, position }) => [feed.digest, position!])),
    );
    this.moved(follower);
    const moment = this.log.latest;
    let cursor: string | undefined;
    const meta = {
      topic,
      get cursor(): string {
        return (cursor ??= formatCursor(positionsAt(moment)));
      },
    };
    return { ...delivery, meta };
  }

  private checkCoverage(): void {
    const { given, covered } = this;
    if (!given || (given.size === covered.size && [...covered].every((digest) => given.has(digest)))) return;
    throw invalidCursor("doesn't cover exactly the topics of this subscription");
  }
}
