import type { Delivery, Position } from '../core/delivery';
import type { SubscriptionHandle } from '../core/sink';
import type { CheckpointListener } from '../durable/checkpoint-schedule';
import { cursorAt, formatCursor } from '../durable/cursor';
import { Follower } from '../durable/follower';
import { noop } from '../util/promises';
import { nextTick } from '../util/timers';
import type { GapReason, Progress, ProgressObserver, ProgressUpdate } from './progress';

/** Stands before a client's cursor until the client has had every value of `initial`. */
const INITIAL_PENDING = 'i';

/** The iterator's reader, as the tracker sees it. */
export interface TrackedReader {
  /** How many messages have arrived and haven't been yielded or filtered out yet. */
  readonly unread: number;
  /** Whether a `next()` is pending. The consumer has then finished with every value that it has been given. */
  readonly isAwaited: boolean;
}

interface TopicProgress {
  readonly follower: Follower;
  /** The client needs no message up to this position. */
  position: Position;
}

/**
 * Works out the cursor from which one iterator's client would resume, and when to tell it. The cursor follows the
 * values that have been yielded, and not the messages that have arrived, so it never leads past an unread one.
 */
export class ProgressTracker implements Progress, CheckpointListener {
  /** The cursor to start from, if the client has sent one that hasn't turned out to be invalid. */
  after: string | undefined;
  /** Whether the client has yet to get the values of `initial`, or the rest of them. */
  initialPending: boolean;
  reader!: TrackedReader;
  /** By topic. It is set once the subscription is confirmed, if all of its topics are durable. */
  private topics: Map<string, TopicProgress> | undefined;
  private state: 'subscribing' | 'confirmed' | 'announced' | 'closed' = 'subscribing';
  private gaveUp = false;
  private valuesSinceResult = 0;
  private lastMessage: Delivery | undefined;
  /** What the client holds now. */
  private sentCursor: string | undefined;
  /** A gap that the client must hear of with the next update. */
  private gap: GapReason | undefined;
  private updateDue = false;
  /** Set while an update is scheduled, or waits for a slow socket. */
  private sending = false;

  constructor(
    private readonly observer: ProgressObserver,
    private readonly hasInitial: boolean,
  ) {
    const { cursor } = observer;
    const hadInitial = cursor !== undefined && !cursor.startsWith(INITIAL_PENDING);
    this.after = hadInitial ? cursor : cursor?.slice(INITIAL_PENDING.length);
    this.initialPending = hasInitial && !hadInitial;
  }

  // The iterator and its reader call these.

  /** The client's cursor doesn't fit this subscription, which starts from now instead. */
  rejectCursor(): void {
    this.after = undefined;
    this.initialPending = this.hasInitial;
    this.gap = 'history-lost';
  }

  confirm({ sinks }: SubscriptionHandle): void {
    this.state = 'confirmed';
    if (!this.gaveUp && sinks.length > 0 && sinks.every((sink) => sink instanceof Follower)) {
      this.topics = new Map(
        sinks.map((follower) => [follower.feed.route.topic, { follower, position: follower.startPosition! }]),
      );
      for (const { feed } of sinks) {
        feed.checkpoints.add(this);
        // A replay may pass over messages that the filter doesn't want.
        if (this.after !== undefined) feed.checkpoints.schedule();
      }
    } else if (this.observer.cursor !== undefined) {
      this.gap = 'not-resumable';
    }
    this.onCheckpoint();
  }

  /** A message is about to be yielded. */
  yieldsMessage(delivery: Delivery): void {
    this.valuesSinceResult++;
    const topic = delivery.position && this.topics?.get(delivery.meta.topic);
    if (!topic) return;
    topic.position = delivery.position!;
    this.lastMessage = delivery;
  }

  /** A value of `initial` is about to be yielded. */
  yieldsInitialValue(): void {
    this.valuesSinceResult++;
  }

  /** `initial` has no more values. */
  finishInitial(): void {
    this.initialPending = false;
    this.onCheckpoint();
  }

  /** The reader has come to a point at which messages may be missing. */
  reachGap(reason: GapReason, reloads: boolean): void {
    this.gap = reason;
    this.initialPending ||= reloads;
    this.onCheckpoint();
  }

  /** The reader has a pending `next()`, and nothing to give it. */
  onIdle(): void {
    if (!this.updateDue || this.sending) return;
    this.sending = true;
    nextTick(() => this.sendUpdate());
  }

  onCheckpoint(): void {
    this.updateDue = true;
    this.onIdle();
  }

  close(): void {
    this.state = 'closed';
    this.giveUp();
  }

  // The server calls these, which `Progress` describes.

  takeUpdateForResult(): ProgressUpdate | undefined {
    // A wrapper has made up a result, or is reading ahead, so there is no telling which message this one is for.
    if (this.valuesSinceResult === 0 || this.reader.isAwaited) this.giveUp();
    this.valuesSinceResult = 0;
    return this.takeUpdate();
  }

  giveUp(): void {
    for (const { follower } of this.topics?.values() ?? []) follower.feed.checkpoints.delete(this);
    this.gaveUp = true;
    this.topics = this.lastMessage = undefined;
  }

  private sendUpdate(): void {
    this.sending = false;
    // Otherwise a value is on its way to the client, and the update goes with its result or after it.
    if (!this.reader.isAwaited || this.state === 'closed') return;
    const update = this.updateDue ? this.takeUpdate() : undefined;
    const unsent = update && this.observer.report(update);
    if (!unsent) return;
    this.sending = true;
    unsent.then(() => this.sendUpdate(), noop);
  }

  private takeUpdate(): ProgressUpdate | undefined {
    const { gap, state } = this;
    if (state === 'subscribing') return undefined;
    const cursor = this.cursor();
    const moved = cursor !== this.sentCursor;
    this.sentCursor = cursor;
    this.gap = undefined;
    this.updateDue = false;
    if (state !== 'confirmed' && !gap) return moved ? { cursor: cursor ?? null } : undefined;

    const update: ProgressUpdate = {};
    if (state === 'confirmed') {
      this.state = 'announced';
      update.ready = true;
    }
    if (moved) update.cursor = cursor ?? null;
    if (gap) update.gap = gap;
    return update;
  }

  private cursor(): string | undefined {
    const { topics, lastMessage } = this;
    if (!topics) return undefined;
    this.lastMessage = undefined;
    // With nothing unread, the client doesn't need the messages that the filter has turned down either.
    if (this.reader.unread === 0)
      for (const topic of topics.values()) topic.position = topic.follower.position!;
    const cursor = topics.size === 1 ? cursorOfOne(topics, lastMessage) : cursorOfMany(topics);
    return this.initialPending ? INITIAL_PENDING + cursor : cursor;
  }
}

/** Usually the client is at the last message, whose cursor has been made once for all of its subscribers. */
function cursorOfOne(topics: Map<string, TopicProgress>, lastMessage: Delivery | undefined): string {
  const { follower, position } = topics.values().next().value!;
  return position === lastMessage?.position && lastMessage.meta.cursor !== undefined
    ? lastMessage.meta.cursor
    : cursorAt(follower.feed.digest, position);
}

function cursorOfMany(topics: Map<string, TopicProgress>): string {
  return formatCursor(
    new Map([...topics.values()].map(({ follower, position }) => [follower.feed.digest, position])),
  );
}
