import { startTimeout, type Timer } from './timers';

const GENERATION_MS = 250;

/** The caches that hold any values. One timer ages them all, and it runs only while this set isn't empty. */
const nonEmptyCaches = new Set<ShortLivedCache<unknown>>();
let timer: Timer | undefined;

function ageAll(): void {
  for (const cache of nonEmptyCaches) if (!cache.age()) nonEmptyCaches.delete(cache);
  timer = nonEmptyCaches.size > 0 ? startTimeout(ageAll, GENERATION_MS).unref() : undefined;
}

/**
 * Keeps a value for a quarter to half a second, and never keeps its key alive. Age is counted by a timer and not
 * read from a clock. That is cheaper, and nothing expires while the event loop is stalled.
 */
export class ShortLivedCache<Value> {
  private young: WeakMap<object, Value> | undefined;
  private old: WeakMap<object, Value> | undefined;

  get(key: object): Value | undefined {
    return this.young?.get(key) ?? this.old?.get(key);
  }

  set(key: object, value: Value): void {
    if (!this.young) {
      this.young = new WeakMap();
      nonEmptyCaches.add(this);
      timer ??= startTimeout(ageAll, GENERATION_MS).unref();
    }
    this.young.set(key, value);
  }

  /** Drops the older of its two generations. Returns whether it still holds anything. */
  age(): boolean {
    this.old = this.young;
    this.young = undefined;
    return this.old !== undefined;
  }
}
