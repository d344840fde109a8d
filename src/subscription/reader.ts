import type { Delivery } from '../core/delivery';
import type { Hub } from '../core/hub';
import { renewEvent } from '../core/message-identity';
import { gapError, PubSubError } from '../errors';
import { misuse } from '../util/check';
import { LookaheadIterator } from '../util/lookahead-iterator';
import { callSafely, isThenable } from '../util/promises';
import { Queue } from '../util/queue';
import { mustYield, park, type Resumable } from '../util/time-slicing';
import { microtask } from '../util/timers';
import { RELOAD_MARKER } from './bounded-queue';
import { FilteringQueue } from './filtering-queue';
import type { GapReason } from './progress';
import type { ProgressTracker, TrackedReader } from './progress-tracker';
import type { Waiter } from './source';
import type { MessageCallback, SubscriptionSpec } from './spec';

/** The iterator that a reader serves. */
export interface ReaderOwner {
  readonly topics: string[];
  /** Unsubscribes, and has the reader end with `error` once it is drained. */
  fail(error: unknown): void;
  /** Lets go of everything, the reader included. */
  end(): void;
}

/** Answers an iterator's `next()` calls in order: `initial` values, then mapped messages, then its error. */
export class Reader extends FilteringQueue implements Resumable, TrackedReader {
  /** The oldest pending `next()`. Few callers ever have a second. */
  private waiter: Waiter | undefined = undefined;
  /** Whether it has neither `map` nor `initial` and isn't tracked, which spares each read several checks. */
  private yieldsOnlyPayloads: boolean;
  private laterWaiters: Queue<Waiter> | undefined = undefined;
  private readonly map: MessageCallback | undefined;
  /** Set while values of `initial` are being yielded. */
  private initialValues: Iterator<unknown> | undefined = undefined;
  /** Nothing is read while `initial` or `map` has yet to answer. */
  private busy: boolean;
  /** Set until the end of the microtask in which `initial` was called again. */
  private justReloaded = false;
  /** Set while it waits for the event loop to have had its turn. */
  private parked = false;
  private failure: { error: unknown } | undefined = undefined;
  private closed = false;
  /** Set if the iterator's client can resume. */
  tracker: ProgressTracker | undefined = undefined;
  /** What the reload markers in a tracked queue stand for. */
  private queuedGap: { reason: GapReason; reloads: boolean } | undefined = undefined;

  constructor(
    hub: Hub,
    spec: SubscriptionSpec,
    private readonly owner: ReaderOwner,
  ) {
    super(hub, spec);
    this.map = spec.map;
    this.yieldsOnlyPayloads = !spec.map && !spec.initial;
    this.busy = spec.initial !== undefined;
  }

  get isAwaited(): boolean {
    return this.waiter !== undefined;
  }

  /** Whether the next message will be yielded as it is, with nothing before it. */
  private get yieldsPayloadsNow(): boolean {
    return (
      this.map === undefined && !this.busy && this.initialValues === undefined && this.first !== RELOAD_MARKER
    );
  }

  private get readable(): boolean {
    return this.size > 0 || this.initialValues !== undefined;
  }

  next(): Promise<IteratorResult<unknown>> {
    const delivery = this.poll();
    return delivery === undefined
      ? this.nextLater()
      : Promise.resolve({ value: delivery.payload, done: false });
  }

  /** Takes the next message without a promise, if it is there and needs neither `map` nor any waiting. */
  poll(): Delivery | undefined {
    if (this.size === 0 || this.waiter !== undefined) return undefined;
    if (this.yieldsOnlyPayloads) return mustYield() ? undefined : this.takeMessage();
    if (!this.yieldsPayloadsNow || mustYield()) return undefined;
    this.tracker?.yieldsMessage(this.first!);
    return this.takeMessage();
  }

  /** Tells `tracker` of everything that is yielded from now on. */
  track(tracker: ProgressTracker, confirmed: boolean): void {
    this.tracker = tracker;
    this.yieldsOnlyPayloads = false;
    // There is no cursor before the subscription is confirmed, so nothing may be yielded until then.
    this.busy ||= !confirmed;
    tracker.reader = this;
  }

  /** The subscription has been confirmed. */
  begin(): void {
    const { tracker } = this;
    if (!tracker || tracker.initialPending) return this.loadInitial();
    this.busy = false;
    this.changed();
  }

  /** Messages may be missing behind those that have arrived so far. */
  noteGap(reason: GapReason): void {
    const { tracker, spec } = this;
    const reloads = spec.onGap === 'initial' || (reason === 'history-lost' && spec.initial !== undefined);
    if (tracker)
      this.queuedGap = { reason, reloads: reloads || (this.unread > 0 && this.queuedGap?.reloads === true) };
    // The gaps of several topics are told one after another, and one reload covers them all.
    if ((tracker || reloads) && (!this.justReloaded || this.unread > 0)) this.addReloadMarker();
  }

  /** Adds a pending `next()`. */
  wait(waiter: Waiter): void {
    if (this.waiter === undefined) this.waiter = waiter;
    else (this.laterWaiters ??= new Queue()).push(waiter);
    if (this.readable || this.failure || this.tracker) this.changed();
  }

  /** Calls `initial`, whose values come before every unread message. */
  private loadInitial(): void {
    const { initial } = this.spec;
    if (!initial) return;
    this.hold(new Promise((resolve) => resolve(initial())), (values) => {
      const iterable = values as Iterable<unknown> | null | undefined;
      if (typeof iterable?.[Symbol.iterator] !== 'function') {
        throw misuse('The result of initial', 'an iterable, such as an array', values);
      }
      const iterator = this.spec.inContext(() => iterable[Symbol.iterator]());
      this.initialValues = this.tracker ? new LookaheadIterator(iterator) : iterator;
    });
  }

  /** A filter that reads this iterator has thrown over the value that was yielded last. */
  skippedLastValue(): void {
    // A value of `initial` is no message, and reloading for it would never end.
    if (this.initialValues) return;
    if (this.spec.onGap === 'error') this.failNow(gapError());
    else this.skipped();
  }

  /** Rejects with `error` after the messages that are queued. */
  failWhenDrained(error: unknown): void {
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
    this.tracker?.close();
    this.discard();
    while (this.waiter) this.takeWaiter()!({ value: undefined, done: true });
  }

  resume(): void {
    this.parked = false;
    // It takes one step whatever the clock says, so that the last of many parked readers can't starve.
    if (this.waiter && !this.busy && this.readable) this.step();
    this.changed();
  }

  protected offer(delivery: Delivery): boolean {
    if (this.waiter === undefined || (!this.yieldsOnlyPayloads && !this.yieldsPayloadsNow)) return false;
    this.tracker?.yieldsMessage(delivery);
    this.yield(delivery.payload);
    return true;
  }

  protected changed(): void {
    while (this.waiter !== undefined && !this.busy) {
      if (!this.readable) {
        if (this.failure && this.unread === 0) this.reject(this.failure.error);
        else this.tracker?.onIdle();
        return;
      }
      // A reader that is over its limit doesn't wait for the event loop, because the waiting would make it overflow.
      if (!this.overLimit && (this.parked || mustYield())) {
        if (!this.parked) park(this);
        this.parked = true;
        return;
      }
      this.step();
    }
  }

  protected overflowed(dropped: number, limit: string): void {
    const { topics } = this.owner;
    if (!this.dropsOldest) {
      const text = `The subscriber fell more than ${limit} behind`;
      this.owner.fail(new PubSubError('QUEUE_OVERFLOW', text));
    }
    this.hub.reporter.emit({ type: 'overflow', topics, dropped });
  }

  protected skipped(): void {
    if (this.spec.onGap !== 'error') return this.noteGap('gap');
    // A later message must not come before the error, or its cursor would lead past the one that was skipped.
    this.dropUnfiltered();
    this.owner.fail(gapError());
  }

  protected override discard(): void {
    const { initialValues } = this;
    super.discard();
    this.initialValues = undefined;
    if (!initialValues) return;
    callSafely(
      () => this.spec.inContext(() => initialValues.return?.()),
      (error) => this.hub.reporter.error(error),
    );
  }

  // This is apart from `next`, where its closure would cost an allocation on every call.
  private nextLater(): Promise<IteratorResult<unknown>> {
    return new Promise((resolve) => this.wait(resolve));
  }

  private step(): void {
    try {
      if (this.initialValues) this.readInitialValue(this.initialValues);
      else if (this.first === RELOAD_MARKER) this.readReloadMarker();
      else this.readMessage(this.shift()!);
    } catch (error) {
      this.failNow(error);
    }
  }

  private readInitialValue(initialValues: Iterator<unknown>): void {
    const { value, done } = this.spec.inContext(() => initialValues.next());
    // The value may be an earlier message that the application has kept.
    renewEvent(value);
    // The last value's cursor says that the client has had them all, so a drop right after it repeats none.
    if (done || (initialValues as LookaheadIterator<unknown>).isAtEnd) this.tracker?.finishInitial();
    if (done) return void (this.initialValues = undefined);
    this.tracker?.yieldsInitialValue();
    this.yield(value);
  }

  private readReloadMarker(): void {
    const { queuedGap: gap } = this;
    this.release(this.shift()!);
    if (gap) this.tracker!.reachGap(gap.reason, gap.reloads);
    if (gap && !gap.reloads) return;
    this.justReloaded = true;
    microtask(() => (this.justReloaded = false));
    this.loadInitial();
  }

  private readMessage(delivery: Delivery): void {
    const { map } = this;
    const value = map ? map(delivery.payload, delivery.meta) : delivery.payload;
    if (map && isThenable(value)) this.hold(value, (mapped) => this.finishMessage(mapped, delivery));
    else this.finishMessage(value, delivery);
  }

  private finishMessage(value: unknown, delivery: Delivery): void {
    if (value !== delivery.payload) renewEvent(value);
    this.release(delivery);
    this.tracker?.yieldsMessage(delivery);
    this.yield(value);
  }

  /** Reads nothing more until `initial` or `map` has answered. */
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

  private takeWaiter(): Waiter | undefined {
    const { waiter } = this;
    this.waiter = this.laterWaiters?.shift();
    return waiter;
  }

  private yield(value: unknown): void {
    this.takeWaiter()?.({ value, done: false });
  }

  // graphql-ws never calls return() after a rejection, so the iterator is ended first.
  private reject(error: unknown): void {
    const waiter = this.takeWaiter()!;
    this.owner.end();
    waiter(Promise.reject(error));
  }
}
