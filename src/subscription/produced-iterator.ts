import type { MessageMeta } from '../core/delivery';
import type { Hub } from '../core/hub';
import { eventOf } from '../core/lookup';
import type { Sink, SubscriptionHandle } from '../core/sink';
import { closedError } from '../errors';
import { captureContext, withoutContext } from '../util/async-context';
import type { EngineAccess } from './engine-access';
import { checkIteratorOptions, type IteratorOptions } from './options';
import { SubscriptionSpec } from './spec';
import type { Message } from './stages/stage';
import { TopicIterator } from './topic-iterator';

/** The producer's end of an iterator that holds at most one unread value. */
export interface Outlet<T> {
  /** Whether the value that was put last is still unread. */
  readonly hasUnread: boolean;
  /**
   * Offers a value, in place of the unread one if there is any. The first value makes the iterator ready. `valueOf` is
   * called when the value is needed, perhaps several times, so one that is replaced before then costs nothing.
   */
  put(valueOf: () => T): void;
  /** Ends the iterator with an error. */
  fail(error: unknown): void;
}

/**
 * It is called once the iterator has started and its guard has admitted it, and must not use the outlet before it has
 * returned. The function that it returns is called when the iterator ends.
 */
type Producer<T> = (outlet: Outlet<T>) => () => void;

/** Makes an iterator that a producer feeds in place of a topic. Of the options, only `signal` and `onEnd` apply. */
export function iterateProduced<T>(
  engine: EngineAccess,
  name: string,
  { signal, onEnd }: IteratorOptions,
  produce: Producer<T>,
): TopicIterator<T> {
  const { hub } = engine;
  // There is room for the unread value, and for one that an async predicate is judging.
  const options = { signal, onEnd, maxQueue: 2, overflow: 'error' };
  checkIteratorOptions(options);
  const host: EngineAccess = {
    hub,
    createGuard: (guard, target) => engine.createGuard(guard, target),
    subscribe: (_triggers, _spec, sink) => new ProducerHandle(hub, [name], sink, produce),
  };
  const spec = new SubscriptionSpec(options, captureContext());
  spec.replacesUnread = true;
  return new TopicIterator(host, name, spec);
}

/** A delivery whose payload is made when it is read. */
class ReplaceableDelivery implements Message {
  readonly bytes = 0;
  readonly position = undefined;
  readonly previous = undefined;
  readonly original = this;
  holders = 0;
  isSettled = false;

  constructor(
    public payloadOf: () => unknown,
    readonly meta: MessageMeta,
  ) {}

  get payload(): unknown {
    return this.payloadOf();
  }

  get event(): object | undefined {
    return eventOf(this.payload);
  }

  settle(): void {
    this.isSettled = true;
  }
}

/** Joins an iterator to its producer, in place of a subscription to a topic. */
class ProducerHandle<T> implements SubscriptionHandle, Outlet<T> {
  readonly sinks = [undefined];
  confirmed = false;
  private hasLeft = false;
  private stop: (() => void) | undefined;
  private latest: ReplaceableDelivery | undefined;

  constructor(
    private readonly hub: Hub,
    readonly topics: [string],
    private readonly sink: Sink,
    private readonly produce: Producer<T>,
  ) {
    if (hub.closed) throw closedError();
    hub.unattached.add(sink);
  }

  get hasUnread(): boolean {
    return this.latest !== undefined && this.latest.holders > 0 && !this.latest.isSettled;
  }

  admit(): void {
    if (!this.hasLeft && !this.hub.closed) this.stop ??= withoutContext(this.produce, this);
  }

  put(valueOf: () => T): void {
    if (!this.confirmed) {
      this.confirmed = true;
      this.sink.confirm();
    }
    if (this.hasLeft) return;
    if (this.latest && this.hasUnread) this.latest.payloadOf = valueOf;
    else this.sink.deliver((this.latest = new ReplaceableDelivery(valueOf, { topic: this.topics[0] })));
  }

  fail(error: unknown): void {
    if (!this.hasLeft) this.sink.fail(error);
  }

  leave(): void {
    if (this.hasLeft) return;
    this.hasLeft = true;
    this.hub.unattached.delete(this.sink);
    if (this.stop) withoutContext(this.stop);
  }
}
