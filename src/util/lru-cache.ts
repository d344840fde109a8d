/** The bounds of an `LruCache`. One that is left out doesn't apply. */
interface CacheLimits {
  readonly bytes?: number;
  readonly entries?: number;
  /** A larger entry isn't kept, so that a few of them can't push out all the others. */
  readonly bytesPerEntry?: number;
}

/** A map that stays within its limits by evicting the entries that were used least recently. */
export class LruCache<Key, Value> {
  /** The sum of the sizes that the entries were given. */
  bytes = 0;
  /** The least recently used entry comes first. */
  private readonly entries = new Map<Key, { readonly key: Key; readonly value: Value; bytes: number }>();
  private newest: { readonly key: Key } | undefined;

  /** `onRemoved` is called with each value that leaves the cache, for whatever reason. */
  constructor(
    private readonly limits: CacheLimits,
    private readonly onRemoved?: (value: Value) => void,
  ) {}

  get size(): number {
    return this.entries.size;
  }

  /** Returns a value, and marks it as the most recently used. */
  get(key: Key): Value | undefined {
    const entry = this.entries.get(key);
    if (entry && entry !== this.newest) {
      // The caller's key may be an equal copy of a long string, which is slow to compare and must not be kept alive.
      this.entries.delete(entry.key);
      this.entries.set(entry.key, (this.newest = entry));
    }
    return entry?.value;
  }

  /** Marks an entry as the most recently used. */
  touch(key: Key): void {
    if (key !== this.newest?.key) this.get(key);
  }

  set(key: Key, value: Value, bytes = 0): void {
    this.delete(key);
    const entry = { key, value, bytes: 0 };
    this.entries.set(key, entry);
    this.newest = entry;
    this.grow(key, bytes);
  }

  /** Adds to an entry's size, and evicts others to make room. The entry itself goes only if it passes `bytesPerEntry`. */
  grow(key: Key, bytes: number): void {
    const entry = this.entries.get(key);
    if (!entry) return;
    entry.bytes += bytes;
    this.bytes += bytes;
    if (entry.bytes > (this.limits.bytesPerEntry ?? Infinity)) return this.delete(key);
    if (this.isWithinLimits) return;
    for (const oldest of this.entries.keys()) {
      if (oldest !== key) this.delete(oldest);
      if (this.isWithinLimits) return;
    }
  }

  delete(key: Key): void {
    const entry = this.entries.get(key);
    if (!entry) return;
    this.entries.delete(key);
    this.bytes -= entry.bytes;
    if (entry === this.newest) this.newest = undefined;
    this.onRemoved?.(entry.value);
  }

  clear(): void {
    for (const key of this.entries.keys()) this.delete(key);
  }

  private get isWithinLimits(): boolean {
    return this.bytes <= (this.limits.bytes ?? Infinity) && this.size <= (this.limits.entries ?? Infinity);
  }
}
