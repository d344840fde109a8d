import type { Hub } from '../core/hub';
import { reasonFor } from '../core/inspect/ledger';
import { Queue } from '../util/queue';
import { mustYield, park, type Resumable } from '../util/time-slicing';
import { BoundedQueue } from './bounded-queue';
import type { GuardHandle } from './guard/guard-target';
import { Overflow } from './overflow';
import type { GapReason, ProgressObserver } from './progress';
import { ProgressTracker } from './progress-tracker';
import { endRead, type Failure, giveTo, type Waiter } from './source';
import type { SubscriptionSpec } from './spec';
import { FilterStage } from './stages/filter';
import { HoldStage } from './stages/hold';
import type { PipelineOwner, StageHost } from './stages/host';
import { InitialStage } from './stages/initial';
import { MapStage } from './stages/map';
import { type Envelope, Gap, type Message, type Stage, type Upstream } from './stages/stage';
import { ThrottleStage } from './stages/throttle';
import type { ThrottleSettings } from './stages/throttle-options';
import type { UntilStage } from './stages/until';

type SetupStep = (pipeline: Pipeline) => void;

/**
 * One iterator's way from its routes to its consumer. An envelope that arrives is pushed through the filter into the
 * queue, or into the throttle. The consumer pulls it from there, through the stages that `connect` lists.
 */
export class Pipeline implements StageHost, Resumable {
  readonly queue: BoundedQueue;
  /** The last stage, or the queue if there is none. */
  private outlet: Upstream;
  /** The oldest pending read. Few consumers ever have a second. */
  private waiter: Waiter | undefined = undefined;
  private laterWaiters: Queue<Waiter> | undefined = undefined;
  /** Set while a pending read waits for the event loop to have had its turn. */
  private isParked = false;
  filter: FilterStage | undefined = undefined;
  throttle: ThrottleStage | undefined = undefined;
  readonly map: MapStage | undefined;
  private readonly initial: InitialStage | undefined;
  until: UntilStage | undefined = undefined;
  private valueFilters: Stage[] | undefined = undefined;
  guard: GuardHandle | undefined = undefined;
  /** Set if the iterator's client can resume. */
  tracker: ProgressTracker | undefined = undefined;
  private setup: SetupStep[] | undefined = undefined;
  private overflowPolicy: Overflow | undefined = undefined;
  failure: Failure | undefined = undefined;
  /** The messages that a predicate has turned down as they were read, and those that were given up unread. */
  filtered = 0;
  dropped = 0;

  constructor(
    readonly hub: Hub,
    readonly spec: SubscriptionSpec,
    readonly owner: PipelineOwner,
  ) {
    const { filter, map, initial } = spec;
    this.outlet = this.queue = new BoundedQueue(hub, this);
    this.filter = filter && new FilterStage(this, filter);
    this.map = map && new MapStage(this, map);
    this.initial = initial && new InitialStage(this);
    if (map || initial) this.connect();
  }

  /**
   * Links the stages that this iterator has, and gives them. This is the one place that knows their order. It runs
   * again at each change and on closing, so a stage that has state must be made elsewhere and kept in a field.
   */
  private connect(): Stage[] {
    const { throttle, map, initial, until, valueFilters = [], guard, tracker } = this;
    const hold = guard?.holdsEvents ? new HoldStage() : undefined;
    const all = [throttle, map, initial, until, ...valueFilters, hold, tracker];
    const stages: Stage[] = all.filter((stage) => stage !== undefined);
    this.outlet = this.queue;
    for (const stage of stages) [stage.upstream, this.outlet] = [this.outlet, stage];
    return stages;
  }

  // The iterator sets it up with these.

  /** Runs a step that adds a stage, here and in any pipeline that replaces this one. */
  configure(step: SetupStep): void {
    (this.setup ??= []).push(step);
    step(this);
  }

  setGuard(guard: GuardHandle | undefined): void {
    this.guard = guard;
    this.connect();
  }

  /** The guard has begun or ceased to hold events back. */
  onHoldChange(): void {
    this.connect();
    this.flow();
  }

  track(observer: ProgressObserver): ProgressTracker {
    this.tracker = new ProgressTracker(observer, this);
    this.connect();
    return this.tracker;
  }

  /** Without settings, it releases the throttle's timers, and what that held can be read at once. */
  setThrottle(settings: ThrottleSettings | undefined): void {
    this.throttle?.close();
    this.throttle = settings && new ThrottleStage(this, settings);
    this.connect();
  }

  setUntil(until: UntilStage): void {
    this.until = until;
    this.connect();
  }

  addValueFilter(stage: Stage): void {
    (this.valueFilters ??= []).push(stage);
    this.connect();
  }

  /** Takes the place of a pipeline whose messages are no longer wanted, with the same stages. */
  replace(earlier: Pipeline): void {
    this.setGuard(earlier.guard);
    for (const step of earlier.setup ?? []) this.configure(step);
    earlier.guard = undefined;
    earlier.close();
  }

  /** The subscription has been confirmed. */
  begin(): void {
    this.until?.watchIdleness(true);
    if (this.until?.isOver) this.owner.leaveTopics();
    if (this.tracker?.initialPending !== false) this.initial?.load();
    else if (this.initial) this.initial.isPending = false;
    this.flow();
  }

  /** The engine can't reach an iterator that has left its topics, so that must keep no timer. */
  detach(): void {
    this.setThrottle(undefined);
    this.until?.watchIdleness(false);
    this.queue.expectNoMore();
  }

  // Envelopes come in by these.

  /** Whether the queue is all there is to it for now, so that the iterator may use that directly. */
  get isBare(): boolean {
    return (
      this.outlet === this.queue && !this.filter && !this.waiter && !this.failure && !this.queue.isClosed
    );
  }

  /** Whether messages have been given back to history. */
  get hasRewound(): boolean {
    return this.overflowPolicy?.rewinder !== undefined;
  }

  get overflow(): Overflow {
    return (this.overflowPolicy ??= new Overflow(this));
  }

  /** An iterator whose own options ask for only the latest values doesn't want to catch up from history. */
  get waitsForRoom(): boolean {
    return this.spec.overflow !== 'drop-oldest';
  }

  /** Whether a durable topic should leave its next message in history. */
  get full(): boolean {
    return this.queue.isAtLimit && (this.waitsForRoom || this.queue.unread === 0);
  }

  whenDrained(waiter: Resumable): boolean {
    // A throttle makes room by skipping, which it can do only with the later messages. Only its filter is waited for.
    if (this.throttle && !(this.filter?.waiting && this.full)) return false;
    return this.queue.whenDrained(waiter);
  }

  countResuming(change: 1 | -1): void {
    const waiting = this.filter?.waiting;
    this.throttle?.countResuming(change, waiting ? waiting.size + 1 : 0);
    this.until?.countResuming(change);
  }

  add(message: Message): void {
    if (this.filter !== undefined) this.filter.add(message);
    else this.accept(message);
  }

  /** Messages may be missing behind those that have arrived so far. */
  addGap(reason: GapReason): void {
    const { tracker, initial, filter } = this;
    const reloads = this.spec.onGap === 'initial' || (reason === 'history-lost' && initial !== undefined);
    if (!tracker && !reloads) return;
    const gap = new Gap(reason, reloads);
    tracker?.expectGap();
    // The gaps of several topics are told one after another, and one reload covers them all.
    if (initial?.justReloaded && this.queue.unread === 0) tracker?.reachGap(gap);
    else if (filter) filter.addGap(gap);
    else this.accept(gap);
  }

  /** Takes an envelope that has passed the filter. */
  accept(envelope: Envelope): void {
    const { queue } = this;
    if (queue.isClosed) return;
    if (this.throttle !== undefined) return this.throttle.add(envelope);
    const wasEmpty = queue.size === 0;
    // Without a stage there is no gap either, and a message that is awaited needn't be counted.
    if (wasEmpty && this.outlet === queue && this.waiter !== undefined)
      return giveTo(this.takeWaiter(), envelope as Message);
    queue.append(queue, envelope);
    // Behind another envelope, a new one changes nothing for the consumer, unless that has to hurry now.
    if (this.waiter !== undefined && (wasEmpty || queue.isOverLimit)) this.flow(wasEmpty);
  }

  report(error: unknown, topic?: string): void {
    this.hub.reporter.error(error, topic);
  }

  // Messages go out by these.

  /** Whether a read is pending. The consumer has then finished with every value that it has been given. */
  get isAwaited(): boolean {
    return this.waiter !== undefined;
  }

  /** Whether the values of `initial` are being loaded or yielded. */
  get isInInitial(): boolean {
    return this.initial?.isPending === true;
  }

  get isLoadingInitial(): boolean {
    return this.initial?.isLoading === true;
  }

  /** Takes the next message, if it needs no waiting. */
  poll(): Message | undefined {
    const { queue } = this;
    return queue.size === 0 || this.waiter !== undefined || mustYield() ? undefined : this.take();
  }

  /** Adds a pending read. */
  wait(waiter: Waiter): void {
    const { queue } = this;
    if (this.waiter === undefined) this.waiter = waiter;
    else (this.laterWaiters ??= new Queue()).push(waiter);
    if (this.outlet !== queue || queue.size > 0 || queue.isPaused || this.failure) this.flow();
  }

  /** Answers the pending reads as far as it can. With `atOnce`, the first doesn't wait for the event loop. */
  flow(atOnce = false): void {
    const { queue } = this;
    for (; this.waiter !== undefined; atOnce = false) {
      // A queue that is over its limit doesn't wait for the event loop, because the waiting would make it overflow.
      const mayWait = !atOnce && (queue.unread > 0 || this.isInInitial) && !queue.isOverLimit;
      if (mayWait && (this.isParked || mustYield())) {
        if (!this.isParked) park(this);
        this.isParked = true;
        return;
      }
      const message = this.take();
      if (this.waiter === undefined) return;
      if (message === undefined) return this.onNothingToGive();
      giveTo(this.takeWaiter(), message);
    }
  }

  resume(): void {
    this.isParked = false;
    // It takes one step whatever the clock says, so that the last of many parked pipelines can't starve.
    this.flow(true);
  }

  /** Rejects with `error` after the messages that are queued. */
  failWhenDrained(error: unknown): void {
    this.failure ??= { error };
    this.flow();
  }

  /** Ends the iterator with an error, whatever is unread. */
  failNow(error: unknown): void {
    this.discard();
    this.failure = { error };
    this.owner.fail(error);
    this.flow(true);
  }

  close(): void {
    this.discard();
    while (this.waiter) endRead(this.takeWaiter(), undefined);
  }

  private take(): Message | undefined {
    try {
      while (!this.queue.isClosed) {
        const envelope = this.outlet.take();
        // The application's code in a stage may have ended the iterator.
        if (!(envelope instanceof Gap) && !this.queue.isClosed) return envelope;
      }
    } catch (error) {
      this.failNow(error);
    }
    return undefined;
  }

  private onNothingToGive(): void {
    const { failure, queue } = this;
    if (!failure || !(queue.isClosed || (queue.unread === 0 && !this.isInInitial)))
      return this.tracker?.onIdle();
    // graphql-ws never calls return() after a rejection, so the iterator is ended first.
    const waiter = this.takeWaiter();
    this.owner.end(reasonFor(failure.error));
    endRead(waiter, failure);
  }

  private takeWaiter(): Waiter {
    const waiter = this.waiter!;
    this.waiter = this.laterWaiters?.shift();
    return waiter;
  }

  private discard(): void {
    if (this.queue.isClosed) return;
    this.queue.isClosed = true;
    this.dropped += this.queue.unread - this.queue.gaps;
    this.filter?.close();
    this.guard?.stop();
    if (this.outlet !== this.queue) for (const stage of this.connect()) stage.close?.();
    this.queue.close();
  }
}
