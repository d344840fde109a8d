import type { Position } from '../core/delivery';
import type { CheckpointListener, CheckpointSchedule } from '../durable/checkpoint-schedule';
import { cursorAt, parseCursor } from '../durable/cursor';
import type { Follower } from '../durable/follower';
import { isBefore, isSamePosition } from '../durable/position';
import { type CursorProof, SEGMENT_SEPARATOR, type TopicStart } from './cursor-proof';
import type { ProgressUpdate } from './progress';
import type { Bookmark } from './stages/throttle-backlog';

/** Stands before a client's cursor until the client has had every value of `initial`. */
export const INITIAL_PENDING = 'i';
/** Stands before the cursor of a client that has had the last value of `until`. */
export const ENDED = 'e';

/** A message's subscribers get the same patch one after another. As it is one object, it is serialised once. */
let latestPatch = { patch: { 1: '' } };

interface TopicPosition extends TopicStart {
  readonly follower: Follower;
  /** Which segment of the cursor holds the position. */
  readonly segment: number;
  start: Position;
  /** The client needs no message up to this position. */
  position: Position;
  /** Whether the client has yet to be told of `position`. */
  hasMoved: boolean;
  /** The follower's `skippedTo` when `passLosses` last saw it. */
  skippedTo: Position | undefined;
}

/**
 * Where one client stands in each of its subscription's topics. A follower's own position counts the messages that
 * have arrived. These positions count only those that the client has had or doesn't need, so they are often behind.
 */
export class ClientPositions implements CheckpointListener {
  private readonly topics = new Map<string, TopicPosition>();
  private readonly moved: TopicPosition[] = [];
  /** The message that moved a position last, until the next cursor is made. */
  private lastMessage: Bookmark | undefined = undefined;
  /** The proof that the client holds. It is unset whenever a new one must be signed. */
  private signed: string | undefined = undefined;
  private prefix = '';
  private readonly proofSchedules: CheckpointSchedule[];

  /**
   * Starts from a confirmed subscription that has yielded nothing yet. Until `close`, `listener` is told whenever the
   * client should get a cursor even if there is no result.
   */
  constructor(
    followers: Follower[],
    private readonly proof: CursorProof,
    private readonly listener: CheckpointListener,
  ) {
    for (const follower of followers) {
      const { digest, route, checkpoints } = follower.feed;
      if (this.topics.has(route.topic)) continue;
      const [start, segment] = [follower.startPosition!, this.topics.size + 1];
      const topic = {
        follower,
        digest,
        segment,
        start,
        position: start,
        hasMoved: false,
        skippedTo: undefined,
      };
      this.topics.set(route.topic, topic);
      checkpoints.add(listener);
    }
    this.proofSchedules = proof.schedules;
    for (const schedule of this.proofSchedules) schedule.add(this);
  }

  close(): void {
    for (const { follower } of this.topics.values()) follower.feed.checkpoints.delete(this.listener);
    for (const schedule of this.proofSchedules) schedule.delete(this);
  }

  /** Has the listener told before long, even if no message arrives. */
  requestCheckpoint(): void {
    for (const { follower } of this.topics.values()) follower.feed.checkpoints.schedule();
  }

  /** The revocation that the proof names is getting old. */
  onCheckpoint(): void {
    this.signed = undefined;
    this.listener.onCheckpoint();
  }

  /** Whether every topic was subscribed from this cursor. A subclass's `subscribe` may have left it out. */
  startedFrom(cursor: string): boolean {
    const positions = parseCursor(cursor, Infinity);
    return [...this.topics.values()].every(
      ({ follower: { start }, digest }) => start && isSamePosition(start, positions.get(digest)),
    );
  }

  /** Moves past one message. All earlier ones of its topic must have been dealt with. */
  pass(message: Bookmark): void {
    const topic = this.topics.get(message.meta.topic);
    if (!topic || !message.position) return;
    this.move(topic, message.position);
    this.lastMessage = message;
  }

  /** Moves past the messages that the history has lost. The client must know of every loss so far. */
  passLosses(): void {
    for (const topic of this.topics.values()) {
      const { skippedTo } = topic.follower;
      if (skippedTo === topic.skippedTo) continue;
      topic.skippedTo = skippedTo;
      // The client may have had later messages already, between the marker of this loss and that of another gap.
      if (isBefore(topic.position, skippedTo!)) this.move(topic, skippedTo!);
    }
  }

  /** Moves past every message that has arrived, including those that the filter has turned down. None may be unread. */
  passAll(): void {
    for (const topic of this.topics.values()) this.move(topic, topic.follower.position!);
  }

  /** Gives what brings the client's cursor up to date, unless it is so already. */
  takeUpdate(prefix: string, acceptsPatches: boolean): ProgressUpdate | undefined {
    const { moved } = this;
    const keepsProof = this.signed !== undefined && prefix === this.prefix;
    if (keepsProof && moved.length === 0) return undefined;
    const update = keepsProof && acceptsPatches ? this.toPatch() : { cursor: this.toCursor(prefix) };
    while (moved.length > 0) moved.pop()!.hasMoved = false;
    this.prefix = prefix;
    this.lastMessage = undefined;
    return update;
  }

  private toPatch(): ProgressUpdate {
    const { topics, moved } = this;
    if (topics.size > 1)
      return { patch: Object.fromEntries(moved.map((topic) => [topic.segment, this.segmentOf(topic)])) };
    const segment = this.segmentOf(moved[0]!);
    return latestPatch.patch[1] === segment ? latestPatch : (latestPatch = { patch: { 1: segment } });
  }

  private toCursor(prefix: string): string {
    this.signed ??= this.proof.sign([...this.topics.values()]) + SEGMENT_SEPARATOR;
    let cursor = prefix + this.signed;
    for (const topic of this.topics.values())
      cursor += topic.segment === 1 ? this.segmentOf(topic) : SEGMENT_SEPARATOR + this.segmentOf(topic);
    return cursor;
  }

  private segmentOf({ digest, position }: TopicPosition): string {
    const { lastMessage, topics } = this;
    // Usually the client is at the last message, whose cursor has been made once for all of its subscribers.
    const isShared = topics.size === 1 && position === lastMessage?.position;
    return (isShared ? lastMessage.meta.cursor : undefined) ?? cursorAt(digest, position);
  }

  private move(topic: TopicPosition, position: Position): void {
    if (isSamePosition(position, topic.position)) return;
    topic.position = position;
    if (!topic.hasMoved) this.moved.push(topic);
    topic.hasMoved = true;
    // A failover can take a history back to before the subscription's start.
    if (!isBefore(position, topic.start)) return;
    topic.start = position;
    this.signed = undefined;
  }
}
