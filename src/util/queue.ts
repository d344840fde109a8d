const MIN_CAPACITY = 4;
/** An emptied queue keeps a ring up to this size, so that steady traffic allocates nothing. */
const MAX_IDLE_CAPACITY = 128;

/** A ring buffer. Unlike an array's `shift()`, every operation takes constant time at any length. */
export class Queue<T> {
  size = 0;
  private ring: (T | undefined)[] = [];
  private head = 0;

  /** The oldest item. */
  get first(): T | undefined {
    return this.size === 0 ? undefined : this.ring[this.head];
  }

  /** The newest item. */
  get last(): T | undefined {
    return this.size === 0 ? undefined : this.at(this.size - 1);
  }

  /** The item at an index below `size`, counted from the oldest. */
  at(index: number): T {
    return this.ring[(this.head + index) & (this.ring.length - 1)]!;
  }

  push(item: T): void {
    if (this.size === this.ring.length) this.grow();
    this.ring[(this.head + this.size++) & (this.ring.length - 1)] = item;
  }

  unshift(item: T): void {
    if (this.size === this.ring.length) this.grow();
    this.head = (this.head - 1) & (this.ring.length - 1);
    this.ring[this.head] = item;
    this.size++;
  }

  shift(): T | undefined {
    if (this.size === 0) return undefined;
    const { ring, head } = this;
    const item = ring[head];
    ring[head] = undefined;
    this.head = (head + 1) & (ring.length - 1);
    if (--this.size === 0 && ring.length > MAX_IDLE_CAPACITY) this.clear();
    return item;
  }

  pop(): T | undefined {
    if (this.size === 0) return undefined;
    const index = (this.head + --this.size) & (this.ring.length - 1);
    const item = this.ring[index];
    this.ring[index] = undefined;
    return item;
  }

  clear(): void {
    this.ring = [];
    this.head = this.size = 0;
  }

  private grow(): void {
    const { ring, head, size } = this;
    // oxlint-disable-next-line unicorn/no-new-array -- a length; Array.from() is many times slower
    const larger = new Array<T | undefined>(Math.max(MIN_CAPACITY, size * 2));
    for (let index = 0; index < size; index++) larger[index] = ring[(head + index) & (size - 1)];
    this.ring = larger;
    this.head = 0;
  }
}
