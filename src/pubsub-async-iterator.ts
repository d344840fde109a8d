import { type Abortable, unwatch, watch } from './util/abort';
import { type AsyncContext, bindToContext, captureContext } from './util/async-context';
import type { Hub } from './core/hub';
import { optionsIn } from './core/options';
import type { Resumable } from './util/time-slicing';
import { type Deferred, deferred, callSafely } from './util/promises';
import { Reader, type ReaderOwner, type Waiter } from './subscription/reader';
import type { Delivery, SubscriptionHandle, Sink } from './core/route';
import { closedError, gapError } from './errors';

/** The messages of some topics, for a `subscribe` resolver or a `for await` loop. */
export interface PubSubAsyncIterator<T> extends AsyncIterableIterator<T> {
  /** The next value. The first call subscribes. */
  next(): Promise<IteratorResult<T>>;
  /** Unsubscribes, discards what is unread and ends every pending `next()`. It never rejects. */
  return(value?: unknown): Promise<IteratorResult<T>>;
  /** As `return()`, then rejects with `error`. */
  throw(error?: unknown): Promise<IteratorResult<T>>;
  /** Subscribes now. Resolves once the server has confirmed, or the iterator has been ended. */
  ready(): Promise<void>;
  [Symbol.asyncIterator](): PubSubAsyncIterator<T>;
}

/** @internal What an iterator needs of its engine. */
export interface IteratorHost {
  readonly hub: Hub;
  join(triggers: unknown, options: unknown, sink: Sink): SubscriptionHandle;
}

/** `failed`: unsubscribed, but the consumer has yet to reach the error. */
type State = 'new' | 'joining' | 'live' | 'failed' | 'ended';

/**
 * @internal An iterator's life, from subscribing to letting go. Most iterators spend it waiting in `next()`, so
 * one has few fields, and no `Reader` until there is something to queue, filter or map.
 */
export class TopicIterator<T> implements PubSubAsyncIterator<T>, Sink, ReaderOwner, Abortable {
  private state: State = 'new';
  private handle: SubscriptionHandle | undefined = undefined;
  /** The one pending `next()`, while there is no reader. */
  private waiter: Waiter | undefined = undefined;
  private reader: Reader | undefined = undefined;
  private readiness: Deferred<void> | undefined = undefined;
  /** The async context in which it was made, for as long as any of the subscriber's code may yet be called. */
  private context: AsyncContext | undefined = captureContext();

  constructor(
    private readonly host: IteratorHost,
    private readonly triggers: unknown,
    private readonly options: unknown,
  ) {
    const { filter, map, initial, signal } = optionsIn(options);
    if (filter || map || initial) this.openReader();
    if (signal?.aborted) this.end();
    else if (signal) watch(signal, this);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<T>> {
    if (this.state === 'new') this.start();
    return (this.reader?.next() ?? this.nextWithoutReader()) as Promise<IteratorResult<T>>;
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
    if (this.state === 'joining') this.readiness ??= deferred();
    return this.readiness?.promise ?? Promise.resolve();
  }

  /** The next message, if it is there and needs no waiting. */
  poll(): Delivery | undefined {
    return this.reader?.poll();
  }

  get topics(): string[] {
    return this.handle?.topics ?? [];
  }

  get full(): boolean {
    return this.reader?.full ?? false;
  }

  whenDrained(waiter: Resumable): boolean {
    return this.reader?.whenDrained(waiter) ?? false;
  }

  lose(error: Error): boolean {
    const reloads = optionsIn(this.options).onGap === 'initial';
    if (!reloads) this.fail(error);
    // Until it is confirmed, the first call of `initial` is still to come.
    else if (this.state === 'live') this.reader!.reloadInitial();
    return reloads;
  }

  /** Runs `filter` on arrival, if it would see there exactly what a reader of this iterator sees. */
  pushDown(filter: (payload: unknown) => unknown): boolean {
    const { map, initial } = optionsIn(this.options);
    if (map || initial || this.state === 'ended' || this.reader?.unread) return false;
    this.openReader().narrow(filter);
    return true;
  }

  private report(error: unknown): void {
    this.host.hub.reporter.error(error, this.topics[0]);
  }

  /** Called by a filter that reads this iterator, when it has thrown over the value that was yielded last. */
  filterFailed(error: unknown): void {
    this.report(error);
    const { durable } = this.host.hub.transport;
    if (!durable || optionsIn(this.options).pattern) return;
    if (this.topics.some((topic) => durable.covers(topic))) this.openReader().skippedLastValue();
  }

  deliver(delivery: Delivery): void {
    const { waiter } = this;
    if (waiter === undefined) return this.openReader().add(delivery);
    this.waiter = undefined;
    waiter({ value: delivery.payload, done: false });
  }

  confirm(): void {
    if (this.state !== 'joining') return;
    this.state = 'live';
    this.readiness?.resolve();
    this.readiness = undefined;
    this.reader?.loadInitial();
  }

  gap(): void {
    if (this.state !== 'live') return;
    const { onGap } = optionsIn(this.options);
    if (onGap === 'initial') this.reader!.reloadInitial();
    if (onGap === 'error') this.fail(gapError());
  }

  fail(error: unknown): void {
    const { state } = this;
    if (state === 'failed' || state === 'ended') return;
    this.state = 'failed';
    this.handle?.leave();
    if (state === 'live') return this.openReader().failAfterBacklog(error);
    (this.readiness ??= deferred()).reject(error);
    this.openReader().failNow(error);
  }

  close(endIterators: boolean): void {
    if (endIterators) return this.end();
    if (this.state === 'ended') return;
    // An iterator that ended would tell its GraphQL client never to subscribe again.
    this.host.hub.unattached.add(this);
    if (this.state === 'joining') (this.readiness ??= deferred()).reject(closedError());
  }

  abort(): void {
    this.end();
  }

  end(): void {
    if (this.state === 'ended') return;
    this.state = 'ended';
    const { signal, onEnd } = optionsIn(this.options);
    this.handle?.leave();
    this.host.hub.unattached.delete(this);
    if (signal) unwatch(signal, this);
    this.readiness?.resolve();
    this.reader?.close();
    this.waiter?.({ value: undefined, done: true });
    this.waiter = this.reader = undefined;
    if (onEnd) callSafely(bindToContext(onEnd, this.context), (error) => this.report(error));
    this.handle = this.context = undefined;
  }

  private start(): void {
    if (this.host.hub.endsIterators) return this.end();
    this.state = 'joining';
    const context = this.context!;
    const { filter, map, initial, onEnd } = optionsIn(this.options);
    if (!filter && !map && !initial && !onEnd) this.context = undefined;
    try {
      // `triggerTransform` and a subclass's `subscribe` are the subscriber's code too.
      this.handle = context.runInAsyncScope(() => this.host.join(this.triggers, this.options, this));
      if (this.handle.confirmed) this.confirm();
    } catch (error) {
      this.fail(error);
    }
  }

  private nextWithoutReader(): Promise<IteratorResult<unknown>> {
    if (this.state === 'ended') return Promise.resolve({ value: undefined, done: true });
    return this.waiter ? this.makeReader().next() : new Promise((resolve) => (this.waiter = resolve));
  }

  private openReader(): Reader {
    return this.reader ?? this.makeReader();
  }

  private makeReader(): Reader {
    this.reader = new Reader(this.host.hub, this, optionsIn(this.options), this.context);
    if (this.waiter) this.reader.wait(this.waiter);
    this.waiter = undefined;
    return this.reader;
  }
}
