// graphql-redis-subscriptions makes its iterators call `subscribe` and `unsubscribe`, and subclasses rely on that to
// log, authorise or rename. So where either method is overridden, our iterators go through them too.
import { type Delivery, localDelivery } from '../core/delivery';
import { eventOf, withValue } from '../core/lookup';
import type { RouteSink, Sink, SubscriptionHandle } from '../core/sink';
import { Follower } from '../durable/follower';
import { isObject } from '../util/check';
import { callSafely } from '../util/promises';
import { FORWARDED_ITERATOR, type ForwardedIterator, type Listener, type Listeners } from './listeners';
import type { SubscriptionSpec } from './spec';
import { cursorSetFor } from './subscribe';
import { TopicGroup } from './topic-group';

/** The two methods of an engine that a subclass may override. */
export interface CallbackApi {
  subscribe(trigger: string, onMessage: (payload: unknown) => void, options?: unknown): Promise<number>;
  unsubscribe(id: number): unknown;
}

/** A message that a subclass has passed on late, when it can no longer be told which position it had. */
interface DelayedDelivery extends Delivery {
  readonly delayed: true;
}

/** Whether a subclass has delayed this message. It may be holding back others, which no cursor would account for. */
export function isDelayed(delivery: Delivery): delivery is DelayedDelivery {
  return 'delayed' in delivery;
}

/** Subscribes an iterator by calling the engine's overridden `subscribe` for each of its topics. */
export function subscribeThroughSubclass(
  api: CallbackApi,
  listeners: Listeners,
  triggers: readonly unknown[],
  spec: SubscriptionSpec,
  sink: Sink,
): SubscriptionHandle {
  const { hub } = listeners;
  const cursors = cursorSetFor(hub, triggers, spec);
  // No topic of this engine is durable, so this throws if there is a cursor.
  if (!hub.transport.durable) cursors?.add('', false);
  return new TopicGroup(hub, sink, triggers, (trigger) => {
    const forwarded = { sink, cursors: triggers.length > 1 || spec.isResumed ? cursors : undefined };
    const options = cursors ? withForwardedIterator(spec.options, forwarded) : spec.options;
    return new SubclassSubscription(api, listeners, spec, sink).start(trigger, options);
  });
}

/** A copy of the options that also carries `forwarded`. Options that aren't an object can't carry it. */
function withForwardedIterator(options: unknown, forwarded: ForwardedIterator): unknown {
  if (options !== undefined && !isObject(options)) return options;
  const prototype = Object.getPrototypeOf(options ?? {}) as object | null;
  return Object.assign(Object.create(prototype) as object, options, { [FORWARDED_ITERATOR]: forwarded });
}

/** One topic of an iterator, subscribed by way of the subclass. */
class SubclassSubscription implements SubscriptionHandle {
  readonly topics: string[] = [];
  private id: number | undefined;
  private listener: Listener | undefined;
  private left = false;

  constructor(
    private readonly api: CallbackApi,
    private readonly listeners: Listeners,
    private readonly spec: SubscriptionSpec,
    private readonly sink: Sink,
  ) {}

  get confirmed(): boolean {
    return this.id !== undefined;
  }

  get sinks(): (RouteSink | undefined)[] {
    return this.listener?.handle?.sinks ?? [undefined];
  }

  start(trigger: unknown, options: unknown): this {
    const { api, listeners } = this;
    const firstId = listeners.nextId;
    const wasOpen = !listeners.hub.closed;
    this.topics.push(String(trigger));
    Promise.resolve(api.subscribe(trigger as string, (payload) => this.deliver(payload), options)).then(
      (id) => this.subscribed(id, firstId),
      (error: unknown) => {
        // If the engine was closed meanwhile, the iterator has been told so, and goes on waiting.
        if (!this.left && !(wasOpen && listeners.hub.closed)) this.sink.fail(error);
      },
    );
    return this;
  }

  leave(): void {
    if (this.left) return;
    this.left = true;
    if (this.id !== undefined) this.unsubscribe(this.id);
  }

  /** The subclass may have replaced the payload. If it has also delayed it, the size is that of the latest message. */
  private deliver(payload: unknown): void {
    if (this.left) return;
    const { current, latestBytes } = this.listeners;
    if (current)
      return this.sink.deliver(payload === current.payload ? current : withValue(current, payload));
    const delayed: DelayedDelivery = {
      ...localDelivery(payload, this.topics[0]!, latestBytes),
      event: eventOf(payload),
      delayed: true,
    };
    this.sink.deliver(delayed);
  }

  private subscribed(id: number, firstId: number): void {
    this.id = id;
    if (this.left) return this.unsubscribe(id);
    // An id from before the call is of the subclass's own making, and says nothing about our listener of that number.
    this.listener = id >= firstId ? this.listeners.byId.get(id) : undefined;
    if (this.listener) this.listener.iterator ??= this.sink;
    if (!this.hasLostCursor) return this.sink.confirm();
    this.sink.fail(
      new TypeError('The option "after" was lost. Pass the options of subscribe on to super.subscribe'),
    );
  }

  /** Whether it started from now in spite of the application's cursor. A resuming client is told of that as a gap. */
  private get hasLostCursor(): boolean {
    if (this.spec.after === undefined || this.spec.isResumed) return false;
    return this.sinks.some((sink) => sink !== undefined && !(sink instanceof Follower && sink.start));
  }

  private unsubscribe(id: number): void {
    callSafely(
      () => this.spec.inContext(() => this.api.unsubscribe(id)),
      (error) => this.listeners.hub.reporter.error(error, this.topics[0]),
    );
  }
}
