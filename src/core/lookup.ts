// The adapter for other people's code. Our own layers hand each other a `Delivery`. But a wrapper such as an
// `async function*` passes on only the payload and hides the iterator, and `cursorOf` and loaders are given only a
// payload. For them, this file finds the message by its payload, and the iterator by its being read.
import { isObject } from '../util/check';
import { processWide } from '../util/process-wide';
import { Stamp } from '../util/stamp';
import { createDelivery, type Delivery } from './delivery';
import type { MessageTrace } from './tracing';

/** Links a payload to its delivery. */
class DeliveryField extends Stamp {
  #delivery: Delivery | undefined;

  static read(payload: object): Delivery | undefined {
    return #delivery in payload ? payload.#delivery : undefined;
  }

  static write(payload: object, delivery: Delivery): void {
    (#delivery in payload ? payload : new DeliveryField(payload)).#delivery = delivery;
  }
}

/** One installed copy of the package may decode a payload that another one executes, so they share all of this. */
export const lookup = processWide('lookup/1', () => ({
  field: DeliveryField,
  /** Takes the field's place for frozen payloads, on which the language may come to forbid new private fields. */
  ofFrozen: new WeakMap<object, Delivery>(),
  /** The traces of values that stand in for a payload, such as the results of `map`. */
  traces: new WeakMap<object, MessageTrace>(),
  /** Until something uses events, only durable and traced messages need an identity. */
  identifiesAll: false,
  /** Whether any engine has been given `tracing`. */
  isTracing: false,
  /** Set while a `ReadWatch` calls a wrapper. An iterator that is read meanwhile puts the read here instead. */
  watched: undefined as WatchedCall | undefined,
}));
const { field, ofFrozen, traces } = lookup;

/** Has every engine give an identity to its plain messages too, from now on. */
export function identifyAllMessages(): void {
  lookup.identifiesAll = true;
}

/** Makes a new delivery an event that `deliveryOf` can find, if its payload is an object and anything may ask. */
export function identify(delivery: Delivery): void {
  const { payload } = delivery;
  const mayBeAsked = lookup.identifiesAll || delivery.position !== undefined || delivery.trace !== undefined;
  if (!mayBeAsked || !isObject(payload)) return;
  // An object that a deserializer gives for several messages can't stand for any one event.
  const earlier = deliveryOf(payload);
  if (earlier) earlier.event = undefined;
  else delivery.event = delivery;
  if (Object.isExtensible(payload) || field.read(payload)) field.write(payload, delivery);
  else ofFrozen.set(payload, delivery);
}

/** Makes a new object a further payload of a delivery, so that `eventOf` gives the same for both. */
export function standFor(payload: object, delivery: Delivery): void {
  field.write(payload, delivery);
}

/** The latest delivery whose payload is this very object. */
export function deliveryOf(payload: unknown): Delivery | undefined {
  return isObject(payload) ? (field.read(payload) ?? ofFrozen.get(payload)) : undefined;
}

/** What stands for the event, if the payload is one that an engine decoded for exactly one message. */
export function eventOf(payload: unknown): object | undefined {
  return deliveryOf(payload)?.event;
}

/** The trace of the message that brought this value, if the value is an object. */
export function traceOf(value: unknown): MessageTrace | undefined {
  return lookup.isTracing && isObject(value) ? (traces.get(value) ?? deliveryOf(value)?.trace) : undefined;
}

/**
 * Makes a payload a new event, and gives that, because a subscriber has been given it again and expects fresh data.
 * Nothing that was worked out for it so far is reused, and those who read it later still share their work.
 */
export function renewEvent(payload: unknown): object | undefined {
  const delivery = deliveryOf(payload);
  return delivery?.event && (delivery.event = {});
}

/** Whether the payload has stood for more than one event. */
export function isRenewed(payload: unknown): boolean {
  const delivery = deliveryOf(payload);
  return delivery !== undefined && delivery.event !== delivery;
}

/** The same message with another value in place of its payload. */
export function withValue<Message extends Delivery>(message: Message, value: unknown): Message {
  if (message.trace !== undefined && isObject(value)) traces.set(value, message.trace);
  return { ...message, payload: value, event: eventOf(value) };
}

const NO_TOPIC = { topic: '' };

/** A delivery for a value that a wrapper has yielded, with all that can be found out about it. */
export function deliveryFor(value: unknown): Delivery {
  const found = deliveryOf(value);
  const trace = traceOf(value);
  if (found) return found.trace === trace ? found : { ...found, trace };
  return createDelivery(value, NO_TOPIC, 0, undefined, undefined, trace);
}

/** One of our iterators, as a `ReadWatch` sees it. */
export interface ReadIterator {
  /** Whether a read is pending, or the iterator has ended. Otherwise its reader is busy with a value. */
  readonly isIdle: boolean;
  end(): void;
}

/** One call of a wrapper's `next()`. */
export interface WatchedCall {
  /** Whether an iterator must wait with subscribing too, because it may be given a cursor. */
  readonly delaysStart: boolean;
  /** Set by a wrapper that may take several values before it gives one, so that no cursor can stand for its results. */
  readsAhead?: true;
  /** The reads that the call has made. They are carried out when it has returned. */
  readonly reads: { readonly iterator: ReadIterator; readonly carryOut: () => void }[];
}

/** Wants to know the iterators that a wrapper's first `next()` reaches, before they give anything. */
export interface FirstReadListener {
  readonly isResuming: boolean;
  follow(iterators: ReadIterator[], readsAhead?: boolean): void;
  /** A later `next()` waits for another iterator, so the one that the first reached isn't the source of the results. */
  loseTrack(): void;
}

/**
 * Finds our iterator behind one wrapper. A wrapper passes `next()` straight on, and a generator runs until it has to
 * wait. So of the iterators that a call reads before it returns, the last is the one that the wrapper waits for. Any
 * before it are merged with it, or belong to a consumer that the wrapper has started in the background.
 *
 * The first call can mislead: a generator that starts such a consumer and then awaits something else looks exactly like
 * one that waits for the consumer's iterator. Only a result or a later call tells them apart.
 */
export class ReadWatch {
  private awaited: ReadIterator | undefined = undefined;
  /** What the first call waited for, or `null` until that has been made. */
  private first: ReadIterator | null | undefined = null;

  constructor(public listener?: FirstReadListener) {}

  /** Whether the iterator has given the wrapper a value that hasn't come out of it yet. */
  get isWorking(): boolean {
    return this.awaited?.isIdle === false;
  }

  /** Calls the wrapper's `next()`. Call `settled` when that has answered. */
  next<Value>(wrapper: AsyncIterator<Value>): Promise<IteratorResult<Value>> {
    const { listener, first } = this;
    const outer = lookup.watched;
    const call: WatchedCall = {
      delaysStart: (listener && first === null ? listener.isResuming : outer?.delaysStart) === true,
      reads: [],
    };
    lookup.watched = call;
    try {
      return wrapper.next();
    } finally {
      lookup.watched = outer;
      const awaited = (this.awaited = call.reads.at(-1)?.iterator);
      if (first === null) {
        this.first = awaited;
        listener?.follow([...new Set(call.reads.map(({ iterator }) => iterator))], call.readsAhead);
      } else if (awaited && awaited !== first) listener?.loseTrack();
      for (const { carryOut } of call.reads) carryOut();
    }
  }

  settled(): void {
    this.awaited = undefined;
  }

  /** Ends the iterator that the wrapper waits for. A generator can't act on its own `return()` until then. */
  release(): void {
    if (this.awaited?.isIdle) this.awaited.end();
  }
}
