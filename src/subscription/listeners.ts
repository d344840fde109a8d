import type { Delivery } from '../core/delivery';
import type { Hub } from '../core/hub';
import { blankDescription, currentSecond, type Description, type Inspectable } from '../core/inspect/ledger';
import { Subscription } from '../core/route';
import type { Sink, SubscriptionHandle } from '../core/sink';
import type { CursorSet } from '../durable/cursor-set';
import { closedError, PubSubError } from '../errors';
import { bindToContext } from '../util/async-context';
import { aFunction, check, isObject } from '../util/check';
import { type Deferred, deferred, isThenable } from '../util/promises';
import type { Resumable } from '../util/time-slicing';
import { listenerSpec } from './spec';
import { subscribe } from './subscribe';

type Callback = (payload: unknown) => unknown;

/** The key under which a `ForwardedIterator` travels in the options, through a subclass's `subscribe`. */
export const FORWARDED_ITERATOR = Symbol('forwarded iterator');

/** The iterator for which a subclass calls `subscribe`. A durable topic must know of it from the first message on. */
export interface ForwardedIterator {
  sink: Sink;
  /**
   * Set if the iterator's cursor isn't in the options. That is so if it has several topics, which the subclass gets one
   * by one, or if a client is resuming it.
   */
  cursors: CursorSet | undefined;
}

/** The subscriptions made by `subscribe`, by their ids. */
export class Listeners {
  nextId = 0;
  /** What a callback is being called with right now, for a caller that needs more than the payload. */
  current: Delivery | undefined;
  /** The size of the message that a callback was called with last. */
  latestBytes = 0;
  readonly byId = new Map<number, Listener>();

  constructor(readonly hub: Hub) {}

  /** Resolves the new listener's id once the server has confirmed. It throws only on misuse. */
  add(trigger: unknown, callback: Callback, options: unknown): Promise<number> {
    check('The listener', callback, aFunction);
    const bound = bindToContext(this.hub.tracer ? this.inMessageSpan(callback) : callback);
    const spec = listenerSpec(options);
    const listener = new Listener(this, this.nextId++, bound, spec.isWhole);
    const forwarded = isObject(options)
      ? (options[FORWARDED_ITERATOR] as ForwardedIterator | undefined)
      : undefined;
    listener.iterator = forwarded?.sink;
    try {
      listener.handle = subscribe(this.hub, [trigger], spec, listener, forwarded?.cursors);
    } catch (error) {
      if (!(error instanceof PubSubError)) throw error;
      return this.hub.rejectCall(error);
    }
    this.byId.set(listener.listenerId, listener);
    if (listener.handle.confirmed) return Promise.resolve(listener.listenerId);
    listener.confirmation = deferred();
    return listener.confirmation.promise;
  }

  remove(id: number): void {
    // An id that was kept as an object's key comes back as a string.
    const listener = this.byId.get(typeof id === 'string' && id !== '' ? Number(id) : id);
    if (!listener) throw new TypeError(`There is no subscription of id "${String(id)}"`);
    this.byId.delete(listener.listenerId);
    listener.handle?.leave();
    listener.confirm();
  }

  private inMessageSpan(callback: Callback): Callback {
    return (payload) => {
      const trace = this.current?.trace;
      return trace ? trace.run(() => callback(payload)) : callback(payload);
    };
  }
}

/** One callback on one topic. Its id stays valid until `unsubscribe`, whatever else happens. */
export class Listener implements Sink {
  handle: SubscriptionHandle | undefined;
  confirmation: Deferred<number> | undefined;
  /** Set if the callback belongs to an iterator that subscribes through a subclass. It hears of gaps and failures. */
  iterator: Sink | undefined;
  private received = 0;
  private readonly since = currentSecond();

  constructor(
    private readonly all: Listeners,
    readonly listenerId: number,
    private readonly callback: Callback,
    private readonly isWhole: boolean,
  ) {}

  get inspectable(): Inspectable | undefined {
    return this.iterator ? this.iterator.inspectable : this;
  }

  describe(): Description {
    const { handle } = this;
    const description = blankDescription('listener', handle?.topics ?? [], this.since);
    if (handle instanceof Subscription && handle.route.isPattern) description.pattern = true;
    description.received = description.yielded = this.received;
    if (!handle?.confirmed) return { ...description, state: 'subscribing', cause: 'unconfirmed' };
    if (handle.sinks[0]?.isReplaying) description.state = 'replaying';
    if (this.all.hub.isInterrupted(handle.topics[0]!)) description.cause = 'disconnected';
    else if (this.received === 0) description.cause = 'no-messages';
    return description;
  }

  get full(): boolean {
    return this.iterator?.full ?? false;
  }

  whenDrained(waiter: Resumable): boolean {
    return this.iterator?.whenDrained(waiter) ?? false;
  }

  countResuming(change: 1 | -1): void {
    this.iterator?.countResuming?.(change);
  }

  lose(error: Error): boolean {
    if (this.isWhole) this.handle?.leave();
    return this.iterator?.lose(error) ?? false;
  }

  deliver(delivery: Delivery): void {
    const { all, callback } = this;
    this.received++;
    all.current = delivery;
    all.latestBytes = delivery.bytes;
    try {
      const result = callback(delivery.payload);
      if (isThenable(result)) result.then(undefined, (error) => this.report(error, delivery));
    } catch (error) {
      this.report(error, delivery);
    }
    all.current = undefined;
  }

  confirm(): void {
    this.confirmation?.resolve(this.listenerId);
    this.confirmation = undefined;
  }

  gap(): void {
    this.iterator?.gap();
  }

  fail(error: unknown): void {
    this.refuse(error);
    this.iterator?.fail(error);
  }

  close(): void {
    if (this.confirmation) this.refuse(closedError());
  }

  private refuse(error: unknown): void {
    if (!this.confirmation) return;
    this.all.byId.delete(this.listenerId);
    this.confirmation.reject(error);
    this.confirmation = undefined;
  }

  private report(error: unknown, { meta }: Delivery): void {
    this.all.hub.reporter.error(error, meta.topic);
  }
}
