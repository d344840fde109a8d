import { CursorSet } from '../durable/cursor-set';
import { closedError, PubSubError } from '../errors';
import { bindToContext } from '../util/async-context';
import { aFunction, check } from '../util/check';
import type { Hub } from '../core/hub';
import { optionsIn, type SubscribeOptions } from '../core/options';
import type { Resumable } from '../util/time-slicing';
import { type Deferred, deferred, isThenable } from '../util/promises';
import type { Delivery, SubscriptionHandle, Sink } from '../core/route';

type Callback = (payload: unknown) => unknown;

/** The key under which an `Escort` travels in the options, through a subclass's `subscribe`. */
export const ESCORT = Symbol('escort');

/** What durable topics must know of the iterator behind a callback, from the first message on. */
export interface Escort {
  sink: Sink;
  /** Set for several topics, which the subclass gets one by one. */
  tracker: CursorSet | undefined;
}

/** The subscriptions made by `subscribe`, by their ids. */
export class Listeners {
  nextId = 0;
  /** What a callback is being called with right now, for a caller that needs more than the payload. */
  current: Delivery | undefined;
  readonly byId = new Map<number, Listener>();

  constructor(readonly hub: Hub) {}

  add(trigger: unknown, callback: Callback, options: unknown): Promise<number> {
    check('The listener', callback, aFunction);
    const listener = new Listener(this, this.nextId++, bindToContext(callback));
    const { after, [ESCORT]: escort } = optionsIn(options) as SubscribeOptions & { [ESCORT]?: Escort };
    listener.behind = escort?.sink;
    try {
      const needsTracker = this.hub.transport.durable !== undefined || after != null;
      const tracker = escort?.tracker ?? (needsTracker ? new CursorSet(after, 1, false) : undefined);
      listener.handle = this.hub.join(trigger, options, listener, tracker);
    } catch (error) {
      if (!(error instanceof PubSubError)) throw error;
      return this.hub.rejectCall(error);
    }
    this.byId.set(listener.id, listener);
    if (listener.handle.confirmed) return Promise.resolve(listener.id);
    listener.confirmation = deferred();
    return listener.confirmation.promise;
  }

  remove(id: number): void {
    // An id that was kept as an object's key comes back as a string.
    const listener = this.byId.get(typeof id === 'string' && id !== '' ? Number(id) : id);
    if (!listener) throw new TypeError(`There is no subscription of id "${String(id)}"`);
    this.byId.delete(listener.id);
    listener.handle?.leave();
    listener.confirm();
  }
}

/** One callback on one topic. Its id stays valid until `unsubscribe`, whatever else happens. */
export class Listener implements Sink {
  handle: SubscriptionHandle | undefined;
  confirmation: Deferred<number> | undefined;
  /** The iterator behind the callback, where a subclass's `subscribe` stands between them. */
  behind: Sink | undefined;

  constructor(
    private readonly all: Listeners,
    readonly id: number,
    private readonly callback: Callback,
  ) {}

  get full(): boolean {
    return this.behind?.full ?? false;
  }

  whenDrained(waiter: Resumable): boolean {
    return this.behind?.whenDrained(waiter) ?? false;
  }

  lose(error: Error): boolean {
    return this.behind?.lose(error) ?? false;
  }

  deliver(delivery: Delivery): void {
    const { all, callback } = this;
    all.current = delivery;
    try {
      const result = callback(delivery.payload);
      if (isThenable(result)) result.then(undefined, (error) => this.report(error, delivery));
    } catch (error) {
      this.report(error, delivery);
    }
    all.current = undefined;
  }

  confirm(): void {
    this.confirmation?.resolve(this.id);
    this.confirmation = undefined;
  }

  gap(): void {
    this.behind?.gap();
  }

  fail(error: unknown): void {
    this.refuse(error);
    this.behind?.fail(error);
  }

  close(): void {
    if (this.confirmation) this.refuse(closedError());
  }

  private refuse(error: unknown): void {
    if (!this.confirmation) return;
    this.all.byId.delete(this.id);
    this.confirmation.reject(error);
    this.confirmation = undefined;
  }

  private report(error: unknown, { meta }: Delivery): void {
    this.all.hub.reporter.error(error, meta.topic);
  }
}
