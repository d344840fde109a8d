import type { Position } from '../core/delivery';
import type { RouteSink } from '../core/sink';
import type { CheckpointSchedule } from '../durable/checkpoint-schedule';
import { cursorAt, formatCursor, parseCursor } from '../durable/cursor';
import { Follower } from '../durable/follower';
import { isBefore, isSamePosition } from '../durable/position';
import type { Bookmark } from './throttle/backlog';

interface TopicPosition {
  readonly follower: Follower;
  /** The client needs no message up to this position. */
  position: Position;
  /** The follower's `skippedTo` when `passLosses` last saw it. */
  skippedTo: Position | undefined;
}

/**
 * Where one client stands in each of its subscription's topics. A follower's own position counts the messages that
 * have arrived. These positions count only those that the client has had or doesn't need, so they are often behind.
 */
export class ClientPositions {
  private readonly topics = new Map<string, TopicPosition>();
  /** The message that moved a position last, until the next cursor is made. */
  private lastMessage: Bookmark | undefined = undefined;

  private constructor(followers: Follower[]) {
    for (const follower of followers) {
      const position = follower.startPosition!;
      this.topics.set(follower.feed.route.topic, { follower, position, skippedTo: undefined });
    }
  }

  /** The positions of a confirmed subscription that has yielded nothing yet, if all of its topics are durable. */
  static of(sinks: (RouteSink | undefined)[]): ClientPositions | undefined {
    const allDurable = sinks.length > 0 && sinks.every((sink) => sink instanceof Follower);
    return allDurable ? new ClientPositions(sinks) : undefined;
  }

  /** The checkpoint schedule of each topic. */
  get schedules(): CheckpointSchedule[] {
    return Array.from(this.topics.values(), ({ follower }) => follower.feed.checkpoints);
  }

  /** Whether every topic was subscribed from this cursor. A subclass's `subscribe` may have left it out. */
  startedFrom(cursor: string): boolean {
    const positions = parseCursor(cursor, Infinity);
    return [...this.topics.values()].every(
      ({ follower: { start, feed } }) => start && isSamePosition(start, positions.get(feed.digest)),
    );
  }

  /** Moves past one message. All earlier ones of its topic must have been dealt with. */
  pass(message: Bookmark): void {
    const topic = this.topics.get(message.meta.topic);
    if (!topic || !message.position) return;
    topic.position = message.position;
    this.lastMessage = message;
  }

  /** Moves past the messages that the history has lost. The client must know of every loss so far. */
  passLosses(): void {
    for (const topic of this.topics.values()) {
      const { skippedTo } = topic.follower;
      if (skippedTo === topic.skippedTo) continue;
      topic.skippedTo = skippedTo;
      // The client may have had later messages already, between the marker of this loss and that of another gap.
      if (isBefore(topic.position, skippedTo!)) topic.position = skippedTo!;
    }
  }

  /** Moves past every message that has arrived, including those that the filter has turned down. None may be unread. */
  passAll(): void {
    for (const topic of this.topics.values()) topic.position = topic.follower.position!;
  }

  toCursor(): string {
    const { topics, lastMessage } = this;
    this.lastMessage = undefined;
    if (topics.size > 1) {
      const byDigest = new Map<string, Position>();
      for (const { follower, position } of topics.values()) byDigest.set(follower.feed.digest, position);
      return formatCursor(byDigest);
    }
    // Usually the client is at the last message, whose cursor has been made once for all of its subscribers.
    const { follower, position } = topics.values().next().value!;
    const shared = position === lastMessage?.position ? lastMessage.meta.cursor : undefined;
    return shared ?? cursorAt(follower.feed.digest, position);
  }
}
