import type { Hub } from '../core/hub';
import type { IteratorOptions, MessageMeta } from '../core/options';
import type { Resumable } from '../util/time-slicing';
import { isThenable } from '../util/promises';
import { Queue } from '../util/queue';
import type { Delivery } from '../core/route';
import { afterTurn, microtask } from '../util/timers';

/** A filter that has been bound to its subscriber's async context. */
export type Filter = (payload: unknown, meta: MessageMeta) => unknown;

/** Keeps a place among the messages. It passes every filter, and is never dropped to make room. */
export const RELOAD_MARKER: Delivery = { payload: undefined, meta: { topic: '' } };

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
    filter: Filter | undefined,
  ) {
    super();
    this.limit = options.maxQueue ?? hub.limits.maxQueue;
    this.dropsOldest = (options.overflow ?? hub.limits.overflow) === 'drop-oldest';
    this.filter = filter;
  }

  /** A message has passed, and none is queued. Returns whether it was taken at once. */
  protected abstract offer(delivery: Delivery): boolean;

  /** There may be more to read, or nothing left. */
  protected abstract changed(): void;

  /** Messages were dropped. Under the `'error'` policy nothing more may be added. */
  protected abstract overflowed(dropped: number): void;

  /** The filter threw over a message of a durable topic, so the subscriber won't get every message. */
  protected abstract skipped(): void;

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

  /** Queues a bookmark behind all that has arrived, unless one is there already. */
  protected addBookmark(): void {
    if ((this.unjudged ?? this).last !== RELOAD_MARKER) this.add(RELOAD_MARKER);
  }

  /** Drops the messages that the filter hasn't been asked about yet. */
  protected dropUnjudged(): void {
    const { unjudged } = this;
    if (!unjudged) return;
    this.count(-unjudged.size);
    unjudged.clear();
  }

  /** Drops everything, and takes no more. */
  protected discard(): void {
    this.count(-this.unread);
    this.discarded = true;
    this.clear();
    this.unjudged?.clear();
  }

  /** Asks the filter about one message. Returns whether its answer has to be awaited. */
  private judge(filter: Filter, delivery: Delivery): boolean {
    try {
      const verdict = delivery === RELOAD_MARKER || filter(delivery.payload, delivery.meta);
      if (!verdict) return false;
      if (verdict !== true && isThenable(verdict)) {
        this.awaitVerdict(verdict, delivery);
        return true;
      }
    } catch (error) {
      this.filterFailed(error, delivery);
      return false;
    }
    this.pass(delivery);
    return false;
  }

  private filterFailed(error: unknown, { meta }: Delivery): void {
    this.hub.reporter.error(error, meta.topic);
    if ('cursor' in meta && !this.discarded) this.skipped();
  }

  private awaitVerdict(verdict: PromiseLike<unknown>, delivery: Delivery): void {
    this.unjudged ??= new Queue();
    this.count(1);
    Promise.resolve(verdict).then(
      (passed) => this.judgeWaiting(passed ? delivery : undefined),
      (error: unknown) => {
        this.filterFailed(error, delivery);
        this.judgeWaiting(undefined);
      },
    );
  }

  /** The filter has answered. Queues the message if it passed, and goes on with those that waited behind it. */
  private judgeWaiting(passed: Delivery | undefined): void {
    const waiting = this.unjudged!;
    // The message that was awaited counts until the end, so that the reader doesn't take itself for drained.
    if (passed) this.pass(passed);
    let awaiting = false;
    while (waiting.size > 0 && !awaiting) {
      this.count(-1);
      awaiting = this.judge(this.filter!, waiting.shift()!);
    }
    if (!awaiting) this.unjudged = undefined;
    this.count(-1);
    this.changed();
  }

  private pass(delivery: Delivery): void {
    if (this.discarded || (this.size === 0 && delivery !== RELOAD_MARKER && this.offer(delivery))) return;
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
      for (let delivery; this.unread > this.limit && (delivery = this.dropOne()); this.count(-1)) {
        if (delivery !== RELOAD_MARKER) dropped++;
      }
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
  // Of two bookmarks with no message between them, one is enough.
  if (oldest !== RELOAD_MARKER || queue.first === RELOAD_MARKER) return oldest;
  const second = dropOldest(queue);
  queue.unshift(RELOAD_MARKER);
  return second;
}
