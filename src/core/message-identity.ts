// Lets the upper layers get from a payload back to the message that brought it. `cursorOf` reads the message's
// position that way, and shared execution and loaders recognise one event across all of its subscribers.
import { isObject } from '../util/check';
import { processWide } from '../util/process-wide';
import type { Delivery } from './delivery';

/** Returns its argument from `new`, which lets a subclass add a private field to any object. */
class ReturnsTarget {
  constructor(target: object) {
    return target;
  }
}

/** A private field can't be seen, copied or forged, and costs a fraction of an entry in a `WeakMap`. */
class DeliveryField extends ReturnsTarget {
  #delivery: Delivery | undefined;

  static read(payload: object): Delivery | undefined {
    return #delivery in payload ? payload.#delivery : undefined;
  }

  static write(payload: object, delivery: Delivery): void {
    (#delivery in payload ? payload : new DeliveryField(payload)).#delivery = delivery;
  }
}

/** One installed copy of the package may decode a payload that another one executes, so they share all of this. */
const registry = processWide('message-identity/1', () => ({
  field: DeliveryField,
  /** Takes the field's place for frozen payloads, on which the language may come to forbid new private fields. */
  ofFrozen: new WeakMap<object, Delivery>(),
  /**
   * What stands for the event in place of the delivery, for a payload that has been yielded again. It is `null` for
   * an object that a deserializer gave for several messages, which can't stand for any one event.
   */
  replaced: new WeakMap<object, object | null>(),
  anyReplaced: false,
  /** Until something uses `eventOf`, only durable and traced messages need an identity. */
  identifiesAll: false,
}));
const { field, ofFrozen, replaced } = registry;

/** Has every engine give an identity to its plain messages too, from now on. */
export function identifyAllMessages(): void {
  registry.identifiesAll = true;
}

/** Lets `deliveryOf` find a new delivery from its payload, if that is an object and anything may ask. */
export function identify(delivery: Delivery): void {
  const { payload } = delivery;
  const mayBeAsked =
    registry.identifiesAll || delivery.position !== undefined || delivery.trace !== undefined;
  if (!mayBeAsked || !isObject(payload)) return;
  if (deliveryOf(payload)) replaceEvent(payload, null);
  if (Object.isExtensible(payload) || field.read(payload)) field.write(payload, delivery);
  else ofFrozen.set(payload, delivery);
}

/** The latest delivery whose payload is this very object. */
export function deliveryOf(payload: unknown): Delivery | undefined {
  return isObject(payload) ? (field.read(payload) ?? ofFrozen.get(payload)) : undefined;
}

/** An object that stands for the event, if the payload is one that an engine decoded for exactly one message. */
export function eventOf(payload: unknown): object | undefined {
  const replacement = registry.anyReplaced ? replaced.get(payload as object) : undefined;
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
  return registry.anyReplaced && replaced.has(payload as object);
}

function replaceEvent(payload: object, event: object | null): void {
  replaced.set(payload, event);
  registry.anyReplaced = true;
}
