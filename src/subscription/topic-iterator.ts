import type { Delivery } from '../core/delivery';
import {
  currentSecond,
  type Description,
  type Inspectable,
  type InspectedSocket,
  reasonFor,
  UnreadEntry,
} from '../core/inspect/ledger';
import type { EndReason } from '../core/inspect/types';
import { lookup, type WatchedCall } from '../core/lookup';
import type { RouteSink, Sink, SubscriptionHandle } from '../core/sink';
import { closedError, gapError, type PubSubError } from '../errors';
import type { GuardOptions, PubSubAsyncIterator } from '../pubsub-async-iterator';
import { type Abortable, removeAbortTarget, addAbortTarget } from '../util/abort';
import { callSafely, type Deferred, deferred } from '../util/promises';
import type { Resumable } from '../util/time-slicing';
import type { BoundedQueue } from './bounded-queue';
import { describeIterator, noteEnded, socketOf } from './describe';
import type { EngineAccess } from './engine-access';
import type { GuardTarget } from './guard/guard-target';
import { Pipeline } from './pipeline';
import type { Progress, ProgressObserver } from './progress';
import { ResumedSubscription } from './resumed-subscription';
import { endRead, type EngineIterator, giveTo, SOURCE, type Waiter } from './source';
import { DEFAULT_SPEC, type SubscriptionSpec } from './spec';
import type { PipelineOwner } from './stages/host';
import { addPredicate, addUntil, noteSkippedRead } from './stages/predicates';
import { readThrottleOptions } from './stages/throttle-options';
import { readUntilOptions } from './stages/until';

/** An iterator that has `failed` is unsubscribed, but its consumer hasn't read as far as the error yet. */
type IteratorState = 'new' | 'subscribing' | 'live' | 'failed' | 'ended';

/** What `ready()` has returned while the server's confirmation is awaited. Few iterators have one, so none has a field for it. */
const readiness = new WeakMap<object, Deferred<void>>();

/**
 * What `asyncIterator` returns. This class is an iterator's life cycle, from subscribing to releasing everything, and
 * a `Pipeline` holds its unread messages. Most iterators spend their life waiting in `next()`, so this one has few
 * fields, and gets a pipeline only when there is something to queue, filter or map.
 */
export class TopicIterator<T>
  implements PubSubAsyncIterator<T>, EngineIterator, Sink, GuardTarget, PipelineOwner, Abortable, Inspectable
{
  // A fan-out is bound by cache misses, so the fields that a message needs come first, and it skips the pipeline.
  /** The one pending read, while there is no pipeline or a bare one. */
  private waiter: Waiter | undefined = undefined;
  /** The pipeline's queue, while the pipeline `isBare`. */
  private bareQueue: BoundedQueue | undefined = undefined;
  received = 0;
  pipeline: Pipeline | undefined = undefined;
  private state: IteratorState = 'new';
  handle: SubscriptionHandle | undefined = undefined;
  readonly since = currentSecond();
  readonly host: EngineAccess;
  /** One trigger, or an array of them. */
  readonly triggers: unknown;
  spec: SubscriptionSpec;

  constructor(host: EngineAccess, triggers: unknown, spec: SubscriptionSpec) {
    this.host = host;
    this.triggers = triggers;
    this.spec = spec;
    this.handle = host.hub.ledger.noteUnread(triggers, this.since);
    const { filter, map, initial, signal } = spec;
    if (filter || map || initial) this.openPipeline();
    if (signal?.aborted) this.abort();
    else if (signal) addAbortTarget(signal, this);
  }

  // The application calls these.

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<T>> {
    const delivery = this.poll();
    if (delivery === undefined) return this.nextLater();
    return Promise.resolve({ value: delivery.payload as T, done: false });
  }

  return(): Promise<IteratorResult<T>> {
    this.end();
    return Promise.resolve({ value: undefined, done: true });
  }

  throw(error?: unknown): Promise<never> {
    this.end();
    return Promise.reject(error);
  }

  ready(): Promise<void> {
    if (this.state === 'new') this.start();
    const waiting = this.state === 'subscribing' ? this.openReadiness() : readiness.get(this);
    return waiting?.promise ?? Promise.resolve();
  }

  guard(options: GuardOptions): this {
    const guard = this.host.createGuard(options, this);
    this.pipelineToConfigure('guard')?.setGuard(guard);
    if (this.handle instanceof UnreadEntry) this.handle.tags = guard.tags;
    return this;
  }

  throttle(ms: number, options?: unknown): this {
    const settings = readThrottleOptions(ms, options);
    this.pipelineToConfigure('throttle')?.configure((pipeline) => pipeline.setThrottle(settings));
    return this;
  }

  until(predicate: unknown, options?: unknown): this {
    const settings = readUntilOptions(predicate, options);
    this.pipelineToConfigure('until')?.configure((pipeline) => addUntil(pipeline, settings));
    return this;
  }

  // The layers above the engine call these, which `EngineIterator` describes.

  get [SOURCE](): EngineIterator {
    return this;
  }

  get full(): boolean {
    return this.waiter === undefined && this.bareQueue?.isAtLimit !== false && this.pipeline?.full === true;
  }

  get hasOwnNext(): boolean {
    return this.next === ownNext;
  }

  get isIdle(): boolean {
    return this.state === 'ended' || this.waiter !== undefined || this.pipeline?.isAwaited === true;
  }

  get isThrottled(): boolean {
    return this.pipeline?.throttle !== undefined;
  }

  flushThrottle(): void {
    this.pipeline?.throttle?.flush();
    this.pipeline?.flow();
  }

  poll(): Delivery | undefined {
    if (lookup.watched !== undefined) return undefined;
    return this.bareQueue !== undefined ? this.bareQueue.poll() : this.pipeline?.poll();
  }

  read(waiter: Waiter): void {
    const { watched } = lookup;
    if (this.state === 'new' && !watched?.delaysStart) this.start();
    if (watched !== undefined) this.readAfter(watched, waiter);
    else if (this.state === 'ended') endRead(waiter, undefined);
    else if (this.waiter === undefined && this.hasNothingToGive) this.waiter = waiter;
    else this.openPipeline().wait(waiter);
  }

  addFilter(passes: (value: unknown) => unknown): void {
    if (this.state !== 'ended') this.openPipeline().configure((pipeline) => addPredicate(pipeline, passes));
  }

  filterFailed(error: unknown): void {
    const { hub } = this.host;
    this.report(error);
    // A value of `initial` is no message, and reloading for it would never end.
    if (this.spec.pattern || this.pipeline?.isInInitial) return;
    if (this.topics.some((topic) => hub.isDurable(topic))) noteSkippedRead(this.openPipeline());
  }

  setSocket(socket: InspectedSocket): void {
    socketOf.set(this, socket);
  }

  track(observer: ProgressObserver): Progress | undefined {
    const { state, pipeline: earlier, host } = this;
    // The client's cursor wins over the resolver's, even if the history after that one has turned out to be lost.
    const code = !earlier?.queue.isClosed && (earlier?.failure?.error as PubSubError | undefined)?.code;
    const startsAgain = observer.cursor !== undefined && code === 'HISTORY_LOST';
    if (earlier?.tracker || state === 'ended' || (state === 'failed' && !startsAgain)) return undefined;
    if (observer.cursor !== undefined && state !== 'new') {
      // The resolver has called `ready()`, so messages from now on may be queued already.
      this.unsubscribe();
      this.received = 0;
      this.pipeline = new Pipeline(host.hub, this.spec, this);
      if (earlier) this.pipeline.replace(earlier);
    }
    const tracker = this.openPipeline().track(observer);
    if (tracker.hasHadLast) this.end('completed');
    else if (this.state === 'live') tracker.confirm(this.sinks);
    return tracker;
  }

  // A route calls these, which `Sink` describes.

  get inspectable(): this | undefined {
    return this.state === 'failed' || this.state === 'ended' ? undefined : this;
  }

  deliver(delivery: Delivery): void {
    const { waiter } = this;
    this.received++;
    if (waiter !== undefined) {
      this.waiter = undefined;
      giveTo(waiter, delivery);
    } else if (this.bareQueue !== undefined) this.bareQueue.add(delivery);
    else if (this.pipeline?.filter !== undefined) this.pipeline.filter.add(delivery);
    else this.deliverToPipeline(delivery);
  }

  confirm(): void {
    if (this.state !== 'subscribing' || !this.handle?.confirmed) return;
    if (this.pipeline?.guard?.isAdmitted === false) return;
    this.state = 'live';
    readiness.get(this)?.resolve();
    readiness.delete(this);
    this.pipeline?.tracker?.confirm(this.sinks);
    if (this.state === 'live') this.pipeline?.begin();
  }

  gap(): void {
    const { state, pipeline } = this;
    const awaitsGuard = state === 'subscribing' && this.handle?.confirmed === true;
    if (state !== 'live' && !awaitsGuard && !this.holdsEarlyMessages) return;
    if (this.spec.onGap === 'error') this.fail(gapError());
    else if (this.mustNoteGaps) pipeline?.addGap('gap');
  }

  lose(error: Error): boolean {
    const { onGap } = this.spec;
    const goesOn = onGap === 'initial' || (this.pipeline?.tracker !== undefined && onGap !== 'error');
    if (!goesOn) this.fail(error);
    else if (this.mustNoteGaps) this.pipeline!.addGap('history-lost');
    return goesOn;
  }

  whenDrained(waiter: Resumable): boolean {
    return this.pipeline?.whenDrained(waiter) ?? false;
  }

  countResuming(change: 1 | -1): void {
    this.pipeline?.countResuming(change);
  }

  fail(error: unknown): void {
    const { state } = this;
    if (state === 'failed' || state === 'ended') return;
    if (this.handle instanceof ResumedSubscription && this.handle.recover(error)) {
      this.unsubscribe();
      return this.start();
    }
    this.state = 'failed';
    noteEnded(this, reasonFor(error));
    this.handle?.leave();
    this.host.hub.unattached.delete(this);
    this.pipeline?.detach();
    if (state === 'live') return this.openPipeline().failWhenDrained(error);
    this.openReadiness().reject(error);
    this.openPipeline().failNow(error);
  }

  close(endIterators: boolean): void {
    if (endIterators) return this.end('closed');
    if (this.state === 'ended') return;
    // It goes on waiting, because an iterator that ends tells its GraphQL client never to subscribe again.
    this.host.hub.unattached.add(this);
    this.pipeline?.detach();
    this.pipeline?.flow();
    if (this.state === 'subscribing') this.openReadiness().reject(closedError());
  }

  // Its guard calls these, which `GuardTarget` describes.

  admit(): void {
    this.handle?.admit?.();
    this.confirm();
  }

  setHeld(): void {
    this.openPipeline().onHoldChange();
  }

  deny(error: unknown): void {
    this.openPipeline().failNow(error);
  }

  // Its pipeline and its abort signal call these.

  get topics(): string[] {
    return this.handle?.topics ?? [];
  }

  get sinks(): (RouteSink | undefined)[] {
    return this.handle?.sinks ?? [];
  }

  abort(): void {
    this.end('aborted');
  }

  leaveTopics(): void {
    if (this.state === 'live') this.handle?.leave();
  }

  /** A failure that is still unread is the reason, whoever ends it. So is the closing of its socket by the server. */
  end(given?: EndReason): void {
    if (this.state === 'ended') return;
    const failure = this.pipeline?.failure;
    const reason = failure
      ? reasonFor(failure.error)
      : (given ?? socketOf.get(this)?.ending?.reason ?? 'returned');
    if (this.state !== 'failed') noteEnded(this, reason);
    this.state = 'ended';
    const { signal, onEnd } = this.spec;
    this.handle?.leave();
    this.host.hub.unattached.delete(this);
    if (signal) removeAbortTarget(signal, this);
    readiness.get(this)?.resolve();
    socketOf.delete(this);
    this.pipeline?.close();
    if (this.waiter) endRead(this.waiter, undefined);
    this.waiter = this.pipeline = this.bareQueue = undefined;
    if (onEnd)
      callSafely(
        () => onEnd(reason),
        (error) => this.report(error),
      );
    this.handle = undefined;
    // The application may keep an iterator that has ended, which must not keep its request's async context alive.
    this.spec = DEFAULT_SPEC;
  }

  // `inspect` calls this.

  describe(): Description {
    return describeIterator(this);
  }

  private openReadiness(): Deferred<void> {
    if (!readiness.has(this)) readiness.set(this, deferred());
    return readiness.get(this)!;
  }

  /** Whether a read can wait here for the next message, with no need for the pipeline. */
  private get hasNothingToGive(): boolean {
    const queue = this.bareQueue;
    return queue !== undefined ? queue.size === 0 && !queue.isPaused : this.pipeline === undefined;
  }

  /** Whether messages have been queued before the subscription was confirmed or admitted. */
  private get holdsEarlyMessages(): boolean {
    return this.state === 'subscribing' && Boolean(this.pipeline?.queue.unread);
  }

  /**
   * Until it is live, the first call of `initial` is still to come, which covers a gap. That isn't enough if older
   * messages will follow its values, or if a client must be told.
   */
  private get mustNoteGaps(): boolean {
    return this.state === 'live' || this.holdsEarlyMessages || this.pipeline?.tracker !== undefined;
  }

  private unsubscribe(): void {
    this.handle?.leave();
    this.handle = undefined;
    this.state = 'new';
  }

  private start(): void {
    const { hub } = this.host;
    if (hub.endsIterators) return this.end('closed');
    this.unsubscribe();
    this.state = 'subscribing';
    try {
      const tracker = this.pipeline?.tracker;
      const resumes = tracker?.unverified !== undefined;
      this.handle = tracker?.hasCursor
        ? new ResumedSubscription(hub, this, tracker, (after) => this.join(this.spec.resumingFrom(after)))
        : this.join(this.spec);
      this.pipeline?.guard?.start(resumes);
      if (this.pipeline?.guard?.isAdmitted !== false) this.admit();
    } catch (error) {
      this.fail(error);
    }
  }

  private join(spec: SubscriptionSpec): SubscriptionHandle {
    const { host, triggers } = this;
    return spec.inContext(() => host.subscribe(Array.isArray(triggers) ? triggers : [triggers], spec, this));
  }

  /** Returns nothing if the iterator has ended, which its signal may have done before the application could know. */
  private pipelineToConfigure(method: 'guard' | 'throttle' | 'until'): Pipeline | undefined {
    if (this.state === 'ended') return undefined;
    if (this.state !== 'new')
      throw new TypeError(`${method} must be called before the first next() or ready()`);
    if (this.pipeline?.[method]) throw new TypeError(`${method} can be called only once on an iterator`);
    return this.openPipeline();
  }

  private report(error: unknown): void {
    this.host.hub.reporter.error(error, this.topics[0]);
  }

  // These two are apart from their callers, where a closure would cost an allocation on every call.

  private nextLater(): Promise<IteratorResult<T>> {
    return new Promise((resolve) => this.read(resolve as Waiter));
  }

  private readAfter(call: WatchedCall, waiter: Waiter): void {
    call.reads.push({ iterator: this, carryOut: () => this.read(waiter) });
  }

  private deliverToPipeline(delivery: Delivery): void {
    const pipeline = this.openPipeline();
    if (pipeline.isBare) this.bareQueue = pipeline.queue;
    pipeline.add(delivery);
  }

  private openPipeline(): Pipeline {
    const pipeline = (this.pipeline ??= new Pipeline(this.host.hub, this.spec, this));
    const { waiter } = this;
    // The caller may add a stage or a read.
    this.waiter = this.bareQueue = undefined;
    if (waiter) pipeline.wait(waiter);
    return pipeline;
  }
}

// oxlint-disable-next-line typescript/unbound-method -- it is only compared
const ownNext = TopicIterator.prototype.next;
