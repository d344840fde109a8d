import { startTimeout, type Timer } from './timers';

const TICK_MS = 250;

// Counted by a timer and not read from a clock, which is cheaper, and lets a stalled event loop expire nothing.
let epoch = 0;
let lastUse = 0;
let timer: Timer | undefined;

function tick(): void {
  timer = ++epoch - lastUse < 2 ? startTimeout(tick, TICK_MS).unref() : undefined;
}

/**
 * What was worked out for an event, for the others who reach it at about the same time. It is forgotten after a
 * quarter to half a second, so one who comes later gets fresh data, and it never keeps its event alive.
 */
export class ShortLivedCache<Value> {
  private epoch = epoch;
  private young: WeakMap<object, Value> | undefined;
  private old: WeakMap<object, Value> | undefined;

  get(event: object): Value | undefined {
    if (this.epoch !== epoch) this.age();
    return this.young?.get(event) ?? this.old?.get(event);
  }

  set(event: object, value: Value): void {
    if (this.epoch !== epoch) this.age();
    (this.young ??= new WeakMap()).set(event, value);
    lastUse = epoch;
    timer ??= startTimeout(tick, TICK_MS).unref();
  }

  private age(): void {
    this.old = epoch - this.epoch === 1 ? this.young : undefined;
    this.young = undefined;
    this.epoch = epoch;
  }
}
