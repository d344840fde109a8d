import type { Hub } from './hub';
import type { IteratorOptions, MessageMeta } from './options';
import { afterTurn } from './pacer';
import { isThenable } from './promises';
import { Queue } from './queue';
import type { Delivery } from './route';

type Filter = (payload: unknown, meta: MessageMeta) => unknown;

/** Who reads a backlog. */
export interface BacklogOwner {
  /** A message has passed the filter. Returns whether it was taken at once, and needs no place in the queue. */
  offer(delivery: Delivery): boolean;
  /** There may be more to read, or nothing left. */
  changed(): void;
  /** Messages were dropped. Under the `'error'` policy nothing more may be added. */
  overflowed(dropped: number): void;
}

/** One iterator's unread messages: it filters them in order, queues them, and keeps to `maxQueue`. */
export class Backlog {
  readonly limit: number;
  readonly dropsOldest: boolean;
  /** All that count towards the limit: queued, waiting for the filter, and held by a callback. */
  size = 0;
  private filter: Filter | undefined;
  private readonly passed = new Queue<Delivery>();
  /** Set while the filter's answer is awaited: the messages behind that one. */
  private unjudged: Queue<Delivery> | undefined = undefined;
  private checkDue = false;
  private reported = false;
  private closed = false;

  constructor(
    private readonly hub: Hub,
    private readonly owner: BacklogOwner,
    options: IteratorOptions,
  ) {
    this.limit = options.maxQueue ?? hub.limits.maxQueue;
    this.dropsOldest = (options.overflow ?? hub.limits.overflow) === 'drop-oldest';
    this.filter = options.filter ?? undefined;
  }

  /** Whether `take` has something to give. */
  get readable(): boolean {
    return this.passed.size > 0;
  }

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
    if (this.unjudged === undefined) return this.judge(delivery);
    this.unjudged.push(delivery);
    this.count(1);
  }

  /** The oldest message that passed. It counts until `release`. */
  take(): Delivery {
    return this.passed.shift()!;
  }

  release(): void {
    this.count(-1);
    if (this.size === 0) this.reported = false;
  }

  close(): void {
    this.count(-this.size);
    this.closed = true;
    this.passed.clear();
    this.unjudged?.clear();
  }

  private judge(delivery: Delivery, behind?: Queue<Delivery>): void {
    const { filter } = this;
    if (filter !== undefined) {
      try {
        const verdict = filter(delivery.payload, delivery.meta);
        if (!verdict) return;
        if (verdict !== true && isThenable(verdict)) return this.await(verdict, delivery, behind);
      } catch (error) {
        return this.hub.reporter.error(error, delivery.meta.topic);
      }
    }
    this.pass(delivery);
  }

  private await(verdict: PromiseLike<unknown>, delivery: Delivery, behind = new Queue<Delivery>()): void {
    const answered = (passed: unknown): void => {
      this.unjudged = undefined;
      this.count(-1);
      if (passed) this.pass(delivery);
      while (behind.size > 0 && !this.unjudged && !this.closed) {
        this.count(-1);
        this.judge(behind.shift()!, behind);
      }
      this.owner.changed();
    };
    this.unjudged = behind;
    this.count(1);
    Promise.resolve(verdict).then(answered, (error: unknown) => {
      this.hub.reporter.error(error, delivery.meta.topic);
      answered(false);
    });
  }

  private pass(delivery: Delivery): void {
    if (this.closed || (this.passed.size === 0 && this.owner.offer(delivery))) return;
    this.passed.push(delivery);
    this.count(1);
    this.owner.changed();
  }

  private count(change: number): void {
    if (this.closed) return;
    this.size += change;
    this.hub.queued += change;
    if (this.size <= this.limit || this.checkDue) return;
    // Not now: a consumer that keeps reading must not overflow because messages came in one chunk.
    this.checkDue = true;
    afterTurn(() => this.trim());
  }

  private trim(): void {
    const { passed, unjudged } = this;
    // A message that a callback holds can't be dropped, and the newest must not be dropped in its place.
    const droppable = passed.size + (unjudged?.size ?? 0) - Number(this.dropsOldest);
    const dropped = Math.max(0, Math.min(this.size - this.limit, droppable));
    for (let left = dropped; left > 0; left--) {
      if (this.dropsOldest) void (passed.shift() ?? unjudged?.shift());
      else void (unjudged?.pop() ?? passed.pop());
    }
    this.count(-dropped);
    this.checkDue = false;
    this.hub.dropped += dropped;
    if (dropped === 0 || this.reported) return;
    this.reported = true;
    this.owner.overflowed(dropped);
  }
}
