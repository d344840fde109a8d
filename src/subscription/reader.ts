import { gapError, PubSubError } from '../errors';
import { type AsyncContext, bindFilter, bindToContext } from '../util/async-context';
import { Backlog, RELOAD_MARKER } from './filtering-queue';
import { misuse } from '../util/check';
import type { Hub } from '../core/hub';
import type { IteratorOptions } from '../core/options';
import { mustYield, park, type Resumable } from '../util/time-slicing';
import { callSafely, isThenable } from '../util/promises';
import { Queue } from '../util/queue';
import type { Delivery } from '../core/route';
import { renewEvent } from '../core/message-identity';
import { microtask } from '../util/timers';

/** Settles one `next()`. It rejects by taking a rejected promise, which spares a second function each. */
export type Waiter = (result: IteratorResult<unknown> | Promise<never>) => void;

/** The iterator that a reader serves. */
export interface ReaderOwner {
  readonly topics: string[];
  /** Unsubscribes, and has the reader end with `error` once it is drained. */
  fail(error: unknown): void;
  /** Lets go of everything, the reader included. */
  end(): void;
}

/** Answers an iterator's `next()` calls in order: `initial` values, then mapped messages, then its error. */
export class Reader extends Backlog implements Resumable {
  /** The oldest pending `next()`. Few callers ever have a second. */
  private waiter: Waiter | undefined = undefined;
  private laterWaiters: Queue<Waiter> | undefined = undefined;
  private readonly map: IteratorOptions['map'];
  private snapshot: Iterator<unknown> | undefined = undefined;
  /** Nothing is read while `initial` or `map` has yet to answer. */
  private busy: boolean;
  /** Set until the end of the microtask in which `initial` was called again. */
  private justReloaded = false;
  private parked = false;
  private failure: { error: unknown } | undefined = undefined;
  private closed = false;

  constructor(
    hub: Hub,
    private readonly owner: ReaderOwner,
    private readonly options: IteratorOptions,
    /** The subscriber's async context. It is set if the options hold any callback. */
    private readonly context: AsyncContext | undefined,
  ) {
    super(hub, options, options.filter ? bindFilter(options.filter, context) : undefined);
    this.map = options.map ? bindToContext(options.map, context) : undefined;
    this.busy = options.initial != null;
  }

  /** An iterator that itself asks for the latest values only is never full. */
  get full(): boolean {
    return this.unread >= this.limit && this.options.overflow !== 'drop-oldest';
  }

  /** Whether the next message will be yielded as it is, with nothing before it. */
  private get direct(): boolean {
    return this.map === undefined && !this.busy && this.snapshot === undefined && this.first !== RELOAD_MARKER;
  }

  private get readable(): boolean {
    return this.size > 0 || this.snapshot !== undefined;
  }

  next(): Promise<IteratorResult<unknown>> {
    const delivery = this.poll();
    return delivery === undefined
      ? this.nextLater()
      : Promise.resolve({ value: delivery.payload, done: false });
  }

  /** The next message, if `changed` would yield it as it is right now. */
  poll(): Delivery | undefined {
    if (this.size === 0 || this.waiter !== undefined || !this.direct || mustYield()) return undefined;
    const delivery = this.shift();
    this.release();
    return delivery;
  }

  wait(waiter: Waiter): void {
    if (this.waiter === undefined) this.waiter = waiter;
    else (this.laterWaiters ??= new Queue()).push(waiter);
    this.changed();
  }

  /** Calls `initial`, whose values come before every unread message. */
  loadInitial(): void {
    const { initial } = this.options;
    if (!initial) return;
    this.hold(new Promise((resolve) => resolve(bindToContext(initial, this.context)())), (values) => {
      const iterable = values as Iterable<unknown> | null | undefined;
      if (typeof iterable?.[Symbol.iterator] !== 'function') {
        throw misuse('The result of initial', 'an iterable, such as an array', values);
      }
      this.snapshot = this.inContext(() => iterable[Symbol.iterator]());
    });
  }

  /** Calls `initial` again once the present messages are read, so that none older follows its values. */
  reloadInitial(): void {
    // The gaps of several topics are told one after another, and one call covers them all.
    if (!this.justReloaded || this.unread > 0) this.addBookmark();
  }

  /** A filter that reads this iterator has thrown over the value that was yielded last. */
  skippedLastValue(): void {
    // A value of `initial` is no message, and reloading for it would never end.
    if (this.snapshot) return;
    if (this.options.onGap === 'error') this.failNow(gapError());
    else this.skipped();
  }

  /** Rejects with `error` after the messages that are queued. */
  failAfterBacklog(error: unknown): void {
    this.failure ??= { error };
    this.changed();
  }

  /** Rejects the next read with `error`, whatever is queued. */
  failNow(error: unknown): void {
    if (this.closed) return;
    this.discard();
    this.busy = false;
    this.failure = { error };
    this.owner.fail(error);
    this.changed();
  }

  close(): void {
    this.closed = true;
    this.discard();
    while (this.waiter) this.takeWaiter()!({ value: undefined, done: true });
  }

  resume(): void {
    this.parked = false;
    // One step is certain, so that readers at the back of a long line can't starve.
    if (this.waiter && !this.busy && this.readable) this.step();
    this.changed();
  }

  protected offer(delivery: Delivery): boolean {
    if (this.waiter === undefined || !this.direct) return false;
    this.yield(delivery.payload);
    return true;
  }

  protected changed(): void {
    while (this.waiter !== undefined && !this.busy) {
      if (!this.readable) {
        if (this.failure && this.unread === 0) this.reject(this.failure.error);
        return;
      }
      // One that is over its limit reads on: standing back must never be what makes it overflow.
      if (this.unread <= this.limit && (this.parked || mustYield())) {
        if (!this.parked) park(this);
        this.parked = true;
        return;
      }
      this.step();
    }
  }

  protected overflowed(dropped: number): void {
    const { topics } = this.owner;
    if (!this.dropsOldest) {
      const text = `The subscriber fell more than ${this.limit} messages behind`;
      this.owner.fail(new PubSubError('QUEUE_OVERFLOW', text));
    }
    this.hub.reporter.emit({ type: 'overflow', topics, dropped });
  }

  protected skipped(): void {
    const { onGap } = this.options;
    if (onGap === 'initial') this.reloadInitial();
    if (onGap !== 'error') return;
    // A later message must not come before the error, or its cursor would lead past the one that was skipped.
    this.dropUnjudged();
    this.owner.fail(gapError());
  }

  protected override discard(): void {
    const { snapshot } = this;
    super.discard();
    this.snapshot = undefined;
    if (!snapshot) return;
    callSafely(
      () => this.inContext(() => snapshot.return?.()),
      (error) => this.hub.reporter.error(error),
    );
  }

  // Apart from `next`, where the closure would cost an allocation on every call.
  private nextLater(): Promise<IteratorResult<unknown>> {
    return new Promise((resolve) => this.wait(resolve));
  }

  private step(): void {
    try {
      if (this.snapshot) this.readSnapshot(this.snapshot);
      else if (this.first === RELOAD_MARKER) this.readBookmark();
      else this.readMessage(this.shift()!);
    } catch (error) {
      this.failNow(error);
    }
  }

  private readSnapshot(snapshot: Iterator<unknown>): void {
    const { value, done } = this.inContext(() => snapshot.next());
    // It may be a message that the application has kept.
    renewEvent(value);
    if (done) this.snapshot = undefined;
    else this.yield(value);
  }

  private readBookmark(): void {
    this.shift();
    this.release();
    this.justReloaded = true;
    microtask(() => (this.justReloaded = false));
    this.loadInitial();
  }

  private readMessage({ payload, meta }: Delivery): void {
    const { map } = this;
    const value = map ? map(payload, meta) : payload;
    if (map && isThenable(value)) this.hold(value, (mapped) => this.finishMessage(mapped, payload));
    else this.finishMessage(value, payload);
  }

  private finishMessage(value: unknown, payload: unknown): void {
    if (value !== payload) renewEvent(value);
    this.release();
    this.yield(value);
  }

  private hold(answer: PromiseLike<unknown>, use: (value: unknown) => void): void {
    this.busy = true;
    Promise.resolve(answer)
      .then((value) => {
        if (this.closed) return;
        use(value);
        this.busy = false;
        this.changed();
      })
      .catch((error: unknown) => this.failNow(error));
  }

  /** `initial` may be a generator, whose body runs only as its values are read. */
  private inContext<Result>(task: () => Result): Result {
    return this.context!.runInAsyncScope(task);
  }

  private takeWaiter(): Waiter | undefined {
    const { waiter } = this;
    this.waiter = this.laterWaiters?.shift();
    return waiter;
  }

  private yield(value: unknown): void {
    this.takeWaiter()?.({ value, done: false });
  }

  // graphql-ws never calls return() after a rejection, so everything is let go first.
  private reject(error: unknown): void {
    const waiter = this.takeWaiter()!;
    this.owner.end();
    waiter(Promise.reject(error));
  }
}
