import { isObject } from './check';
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

/** Objects that have stood for more than one thing, and so can't stand for an event. */
const reused = new WeakSet<object>();
let anyReused = false;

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
  disown(payload);
  if (Object.isExtensible(payload) || Stamp.read(payload)) Stamp.write(payload, delivery);
  else sealed.set(payload, delivery);
}

/** The latest delivery that was stamped on this very object. */
export function deliveryOf(payload: unknown): Delivery | undefined {
  return isObject(payload) ? (Stamp.read(payload) ?? sealed.get(payload)) : undefined;
}

/** What stands for the event, if the payload is an object that an engine decoded for exactly one delivery. */
export function eventOf(payload: unknown): object | undefined {
  return anyReused && reused.has(payload as object) ? undefined : deliveryOf(payload);
}

/** Notes that a payload which may have been an event now means something else. */
export function disown(payload: unknown): void {
  if (deliveryOf(payload) === undefined) return;
  reused.add(payload as object);
  anyReused = true;
}
