import { isObject } from '../util/check';
import type { Delivery } from './route';

/** Lets a subclass add its private field to any object. */
class Carrier {
  constructor(target: object) {
    return target;
  }
}

/** A private field can't be seen, copied or forged, and costs a fraction of an entry in a `WeakMap`. */
class Stamp extends Carrier {
  #delivery: Delivery | undefined;

  static read(payload: object): Delivery | undefined {
    return #delivery in payload ? payload.#delivery : undefined;
  }

  static write(payload: object, delivery: Delivery): void {
    (#delivery in payload ? payload : new Stamp(payload)).#delivery = delivery;
  }
}

/** For frozen payloads, on which the language may come to forbid new private fields. */
const sealed = new WeakMap<object, Delivery>();

/**
 * What stands for the event in place of the delivery, for a payload that has been yielded again. It is `null` for an
 * object that a deserializer gave for several messages, which can't stand for any one event.
 */
const replaced = new WeakMap<object, object | null>();
let anyReplaced = false;

/** Whether anything uses `eventOf`. Until then, plain messages are spared the stamp. */
export let marksEvents = false;

/** Has every engine stamp what it decodes from now on. */
export function markEvents(): void {
  marksEvents = true;
}

/** Lets `deliveryOf` find the delivery from its payload, if that is an object. */
export function stamp(delivery: Delivery): void {
  const { payload } = delivery;
  if (!isObject(payload)) return;
  if (deliveryOf(payload)) replaceEvent(payload, null);
  if (Object.isExtensible(payload) || Stamp.read(payload)) Stamp.write(payload, delivery);
  else sealed.set(payload, delivery);
}

/** The latest delivery that was stamped on this very object. */
export function deliveryOf(payload: unknown): Delivery | undefined {
  return isObject(payload) ? (Stamp.read(payload) ?? sealed.get(payload)) : undefined;
}

/** What stands for the event, if the payload is an object that an engine decoded for exactly one message. */
export function eventOf(payload: unknown): object | undefined {
  const replacement = anyReplaced ? replaced.get(payload as object) : undefined;
  return replacement === undefined ? deliveryOf(payload) : (replacement ?? undefined);
}

/**
 * Makes a payload a new event from now on, because a subscriber has been given it again and expects fresh data.
 * Nothing that was worked out for it so far is reused, and those who read it later still share their work.
 */
export function renewEvent(payload: unknown): void {
  if (eventOf(payload) !== undefined) replaceEvent(payload as object, {});
}

/** Whether `renewEvent` has been called for the payload. */
export function isRenewed(payload: unknown): boolean {
  return anyReplaced && replaced.has(payload as object);
}

function replaceEvent(payload: object, event: object | null): void {
  replaced.set(payload, event);
  anyReplaced = true;
}
