import type { Hub } from './hub';
import type { IteratorOptions, MessageMeta } from './options';
import type { Resumable } from './pacer';
import { isThenable } from './promises';
import { Queue } from './queue';
import type { Delivery } from './route';
import { afterTurn, microtask } from './timers';

type Filter = (payload: unknown, meta: MessageMeta) => unknown;

/** Keeps a place among the messages. It passes every filter, and is never dropped to make room. */
export const BOOKMARK: Delivery = { payload: undefined, meta: { topic: '' } };

/**
 * One iterator's unread messages: it filters them in order, queues those that pass, and keeps to `maxQueue`.
 * Queue, backlog and reader are one object by inheritance, because a fan-out is bound by cache misses.
 */
export abstract class Backlog extends Queue<Delivery> {
  /** All that count towards the limit: queued, waiting for the filter, and held by a callback. */
  unread = 0;
  protected readonly limit: number;
  private filter: Filter | undefined;
  /** Set while the filter's answer is awaited: the messages behind that one. */
  private unjudged: Queue<Delivery> | undefined = undefined;
  private drainWaiters: Resumable[] | undefined = undefined;
  private discarded = false;
  private reported = false;
  private checkDue = false;
  protected readonly dropsOldest: boolean;

  constructor(
    protected readonly hub: Hub,
    options: IteratorOptions,
  ) {
    super();
    this.limit = options.maxQueue ?? hub.limits.maxQueue;
    this.dropsOldest = (options.overflow ?? hub.limits.overflow) === 'drop-oldest';
    this.filter = options.filter ?? undefined;
  }

  /** A message has passed, and none is queued. Returns whether it was taken at once. */
  protected abstract offer(delivery: Delivery): boolean;

  /** There may be more to read, or nothing left. */
  protected abstract changed(): void;

  /** Messages were dropped. Under the `'error'` policy nothing more may be added. */
  protected abstract overflowed(dropped: number): void;

  /** Adds a filter behind the present one. */
  narrow(second: Filter): void {
    const first = this.filter;
    this.filter = !first
      ? second
      : (payload, meta) => {
          const verdict = first(payload, meta);
          if (!isThenable(verdict)) return verdict && second(payload, meta);
          return verdict.then((passed) => passed && second(payload, meta));
        };
  }

  add(delivery: Delivery): void {
    if (this.size > 0 && this.filter === undefined && this.unread < this.limit) {
      // Most of a burst comes this way, so it is spelled out: behind another message, nothing else can change.
      this.push(delivery);
      this.unread++;
      this.hub.queued++;
    } else if (this.unjudged !== undefined) {
      this.unjudged.push(delivery);
      this.count(1);
    } else if (this.filter === undefined) {
      this.pass(delivery);
    } else {
      this.judge(this.filter, delivery);
    }
  }

  /** Resumes `waiter` once nothing is unread. Returns false, and doesn't, if that is so already. */
  whenDrained(waiter: Resumable): boolean {
    if (this.unread > 0) (this.drainWaiters ??= []).push(waiter);
    return this.unread > 0;
  }

  /** A message that was shifted off the queue counts until this is called. */
  protected release(): void {
    if (this.unread > 1) {
      this.unread--;
      this.hub.queued--;
    } else {
      this.count(-1);
      this.reported = false;
    }
  }

  /** Drops everything, and takes no more. */
  protected discard(): void {
    this.count(-this.unread);
    this.discarded = true;
    this.clear();
    this.unjudged?.clear();
  }

  private judge(filter: Filter, delivery: Delivery, behind?: Queue<Delivery>): void {
    try {
      const verdict = delivery === BOOKMARK || filter(delivery.payload, delivery.meta);
      if (!verdict) return;
      if (verdict !== true && isThenable(verdict)) return this.awaitVerdict(verdict, delivery, behind);
    } catch (error) {
      return this.hub.reporter.error(error, delivery.meta.topic);
    }
    this.pass(delivery);
  }

  private awaitVerdict(
    verdict: PromiseLike<unknown>,
    delivery: Delivery,
    behind = new Queue<Delivery>(),
  ): void {
    const answered = (passed: unknown): void => {
      this.unjudged = undefined;
      this.count(-1);
      if (passed) this.pass(delivery);
      while (behind.size > 0 && !this.unjudged && !this.discarded) {
        this.count(-1);
        this.judge(this.filter!, behind.shift()!, behind);
      }
      this.changed();
    };
    this.unjudged = behind;
    this.count(1);
    Promise.resolve(verdict).then(answered, (error: unknown) => {
      this.hub.reporter.error(error, delivery.meta.topic);
      answered(false);
    });
  }

  private pass(delivery: Delivery): void {
    if (this.discarded || (this.size === 0 && this.offer(delivery))) return;
    this.push(delivery);
    this.count(1);
    this.changed();
  }

  private count(change: number): void {
    if (this.discarded) return;
    this.unread += change;
    this.hub.queued += change;
    if (change > 0 && this.unread > this.limit && !this.checkDue) this.trimAfterTurn();
    if (this.drainWaiters !== undefined && this.unread === 0) this.announceDrain(this.drainWaiters);
  }

  private announceDrain(waiters: Resumable[]): void {
    this.drainWaiters = undefined;
    // Reversed each time, so that one topic can't always take the room first.
    microtask(() => waiters.reverse().forEach((waiter) => waiter.resume()));
  }

  // Not now: a consumer that keeps reading must not overflow because messages came in one chunk.
  private trimAfterTurn(): void {
    this.checkDue = true;
    afterTurn(() => {
      let dropped = 0;
      while (this.unread - dropped > this.limit && this.dropOne()) dropped++;
      this.count(-dropped);
      this.checkDue = false;
      this.hub.dropped += dropped;
      if (dropped === 0 || this.reported) return;
      this.reported = true;
      this.overflowed(dropped);
    });
  }

  private dropOne(): Delivery | undefined {
    const { unjudged } = this;
    if (!this.dropsOldest) return unjudged?.pop() ?? this.pop();
    // The newest of each queue stays: either may turn out to be the latest value that passes.
    return dropOldest(this) ?? (unjudged && dropOldest(unjudged));
  }
}

function dropOldest(queue: Queue<Delivery>): Delivery | undefined {
  if (queue.size < 2) return undefined;
  const oldest = queue.shift();
  if (oldest !== BOOKMARK) return oldest;
  const second = dropOldest(queue);
  queue.unshift(BOOKMARK);
  return second;
}
