import type { Hub } from '../core/hub';
import type { BudgetedQueue, QueueBudget } from '../core/queue-budget';
import { Queue } from '../util/queue';
import { mustYield, type Resumable } from '../util/time-slicing';
import { microtask } from '../util/timers';
import type { SubscriptionSpec } from './spec';
import { type Envelope, Gap, type Message, type Upstream } from './stages/stage';

const DEFAULT_MAX_BYTES = 64 * 2 ** 20;

/**
 * One iterator's unread envelopes, and all of the accounting for them. An envelope counts from `charge` to `release`,
 * whether it is in this queue or held by a stage. `Overflow` decides what happens past a limit.
 */
export class BoundedQueue extends Queue<Envelope> implements BudgetedQueue, Upstream {
  /** How many envelopes count, and how many of those are gaps. */
  unread = 0;
  gaps = 0;
  unreadBytes = 0;
  readonly maxMessages: number;
  readonly maxBytes: number;
  /** It is unset for an iterator that `maxTotalQueueBytes` leaves out. */
  private readonly budget: QueueBudget | undefined;
  budgetIndex = -1;
  behindSince = 0;
  /** Set once the iterator has ended or failed. Nothing is queued from then on. */
  isClosed = false;
  /** Set from when messages were given back to history until the consumer is ready for them. */
  isPaused = false;
  /** An overflow is reported once, and again only after the subscriber has caught up. */
  hasOverflowed = false;
  private expectsMore = true;
  private drainWaiters: Resumable[] | undefined = undefined;

  constructor(
    private readonly hub: Hub,
    private readonly pipeline: {
      readonly spec: SubscriptionSpec;
      readonly overflow: { onExcess(envelope: Envelope): void; shed(): void };
    },
  ) {
    super();
    const { maxQueue, maxQueueBytes, maxTotalQueueBytes } = hub.limits;
    this.maxMessages = pipeline.spec.maxQueue ?? maxQueue;
    const isUnlimited = this.maxMessages === Infinity;
    this.maxBytes = maxQueueBytes ?? (isUnlimited ? Infinity : DEFAULT_MAX_BYTES);
    this.budget = isUnlimited && maxTotalQueueBytes === undefined ? undefined : hub.queueBudget;
  }

  get isAtLimit(): boolean {
    if (this.isPaused || this.unread === 0) return this.isPaused;
    return (
      this.unread >= this.maxMessages || this.unreadBytes >= this.maxBytes || this.budget?.isExceeded === true
    );
  }

  get isOverLimit(): boolean {
    return (
      this.unread > this.maxMessages || this.unreadBytes > this.maxBytes || this.budget?.isExceeded === true
    );
  }

  /** Counts an envelope, and puts it at the end of this queue or of a stage's list. Two gaps in a row become one. */
  append(list: Queue<Envelope>, envelope: Envelope): void {
    if (this.isClosed) return;
    if (envelope instanceof Gap && list.last instanceof Gap) return list.last.absorb(envelope);
    list.push(envelope);
    this.charge(envelope);
  }

  // Nearly all of a burst comes and goes by these two, so they spell out what `charge` and `release` do. They are for a
  // pipeline that `isBare`, which has no gaps either.

  add(message: Message): void {
    const { unread } = this;
    const bytes = this.unreadBytes + message.bytes;
    if (unread >= this.maxMessages || bytes > this.maxBytes) return this.append(this, message);
    this.push(message);
    this.unread = unread + 1;
    this.unreadBytes = bytes;
    this.hub.queued++;
    this.budget?.hold(message);
    if (unread === 0) this.budget?.add(this);
  }

  /** Gives the oldest message, unless the event loop must have a turn first. */
  poll(): Message | undefined {
    if (this.size === 0 || mustYield()) return undefined;
    const message = this.shift() as Message;
    this.hub.queued--;
    this.unreadBytes -= message.bytes;
    this.budget?.release(message);
    if (--this.unread === 0) this.onDrained();
    return message;
  }

  take(): Envelope | undefined {
    const envelope = this.shift();
    if (envelope !== undefined) this.release(envelope);
    else if (this.isPaused) this.resumeTopics();
    return envelope;
  }

  /** Starts to count an envelope. Each call must be matched by one of `release`, even after `close`. */
  charge(envelope: Envelope): void {
    this.hub.queued++;
    this.unreadBytes += envelope.bytes;
    if (envelope instanceof Gap) this.gaps++;
    else this.budget?.hold(envelope);
    if (this.unread++ === 0) this.budget?.add(this);
    if (this.unread > this.maxMessages || this.unreadBytes > this.maxBytes)
      this.pipeline.overflow.onExcess(envelope);
  }

  release(envelope: Envelope): void {
    this.hub.queued--;
    this.unreadBytes -= envelope.bytes;
    if (envelope instanceof Gap) this.gaps--;
    else this.budget?.release(envelope);
    if (--this.unread === 0) this.onDrained();
  }

  private onDrained(): void {
    this.hasOverflowed = false;
    if (!this.expectsMore) this.budget?.delete(this);
    this.resumeTopics();
  }

  /** The iterator has left its topics. The application may drop it without ending it, so the budget must not keep it. */
  expectNoMore(): void {
    this.expectsMore = false;
    if (this.unread === 0) this.budget?.delete(this);
  }

  shed(): void {
    this.pipeline.overflow.shed();
  }

  /** Resumes `waiter` once nothing is unread. If that is so already, it returns false instead. */
  whenDrained(waiter: Resumable): boolean {
    if (this.unread === 0 && !this.isPaused) return false;
    (this.drainWaiters ??= []).push(waiter);
    return true;
  }

  /** Lets the durable topics that have stopped go on. */
  resumeTopics(): void {
    this.isPaused = false;
    if (this.drainWaiters !== undefined) resumeSoon(this.drainWaiters);
    this.drainWaiters = undefined;
  }

  /** Drops every envelope, and takes no more. */
  close(): void {
    this.isClosed = true;
    this.expectNoMore();
    while (this.size > 0) this.take();
    this.resumeTopics();
  }
}

/** The order is reversed each time, so that one of several topics can't always take the room first. */
function resumeSoon(waiters: Resumable[]): void {
  microtask(() => waiters.reverse().forEach((waiter) => waiter.resume()));
}
