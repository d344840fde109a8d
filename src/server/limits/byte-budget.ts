/** Evicted clients may keep this much between them while they read why. Past it, one is cut off unheard. */
const MAX_EVICTED_BYTES = 32 * 2 ** 20;

/** The client that an account belongs to. */
export interface AccountHolder {
  /** Ends the client's operations, and tells it to try again later. */
  evict(): void;
  /** Drops the connection, with whatever is unsent or half received. */
  terminate(): void;
  /** Brings the account up to date, if bytes can leave it unnoticed. */
  recount?(): void;
}

/** Memory that several clients may refer to, and that the budget counts once. */
interface SharedBytes {
  readonly byteLength: number;
}

/** A limit on the memory that all clients hold together. Past it, those that hold most are evicted. */
export class ByteBudget {
  /** The bytes that count toward the limit. */
  total = 0;
  /** The bytes of the clients that have been evicted, and haven't gone yet. */
  evictedBytes = 0;
  /** The open accounts that hold more than the allowance. */
  readonly candidates = new Set<Account>();
  private readonly references = new Map<SharedBytes, number>();
  private isEnforcing = false;

  /** Each client may hold `allowance` bytes that don't count, and is never evicted for those. */
  constructor(
    private readonly limit: number,
    readonly allowance = 0,
  ) {}

  /** Adds or removes one reference to shared memory, and returns how many there are then. */
  refer(shared: SharedBytes, change: 1 | -1): number {
    const before = this.references.get(shared) ?? 0;
    if (before + change === 0) this.references.delete(shared);
    else this.references.set(shared, before + change);
    if (before === 0 || before + change === 0) this.total += change * shared.byteLength;
    return before + change;
  }

  /** Evicts the largest holders until the rest fit, or until the one that has just grown is among the evicted. */
  enforce(grown: Account): void {
    if (this.total <= this.limit || this.isEnforcing) return;
    this.isEnforcing = true;
    try {
      for (const account of this.candidates) account.holder.recount?.();
      if (this.total <= this.limit) return;
      for (const account of [...this.candidates].sort((a, b) => b.bytes - a.bytes)) {
        if (this.total <= this.limit || !this.candidates.has(grown)) break;
        account.evict();
      }
    } finally {
      this.isEnforcing = false;
    }
  }
}

/** What one client holds of a budget. Adding to it may evict clients, this one included. */
export class Account {
  private ownBytes = 0;
  private sharedBytes = 0;
  private state: 'open' | 'evicted' | 'closed' = 'open';

  constructor(
    private readonly budget: ByteBudget,
    readonly holder: AccountHolder,
  ) {}

  get bytes(): number {
    return this.ownBytes + this.sharedBytes;
  }

  /** Adds bytes that only this client holds, or releases them if the number is negative. */
  add(bytes: number): void {
    if (bytes === 0) return;
    this.update(this.ownBytes + bytes, this.state);
    if (bytes > 0 && this.ownBytes > this.budget.allowance) this.enforce();
  }

  /**
   * Adds a reference to shared memory, and returns this client's part of it, which `release` takes back. The part
   * decides only who is evicted first.
   */
  share(shared: SharedBytes): number {
    const part = Math.ceil(shared.byteLength / this.budget.refer(shared, 1));
    this.sharedBytes += part;
    this.update(this.ownBytes, this.state);
    return part;
  }

  release(shared: SharedBytes, part: number): void {
    this.budget.refer(shared, -1);
    this.sharedBytes -= part;
    this.update(this.ownBytes, this.state);
  }

  /** Evicts clients if the budget is spent. `add` does so by itself, and `share` leaves it to the caller. */
  enforce(): void {
    if (this.state === 'open' && this.bytes > this.budget.allowance) this.budget.enforce(this);
    if (this.state !== 'evicted' || this.budget.evictedBytes <= MAX_EVICTED_BYTES) return;
    this.close();
    this.holder.terminate();
  }

  evict(): void {
    this.update(this.ownBytes, 'evicted');
    this.holder.evict();
    this.enforce();
  }

  /** The client has gone. What it still holds, such as the variables of a running mutation, counts until released. */
  close(): void {
    this.update(this.ownBytes, 'closed');
  }

  private update(ownBytes: number, state: Account['state']): void {
    const { budget } = this;
    const { allowance } = budget;
    if (this.state === 'evicted') budget.evictedBytes -= this.ownBytes;
    else if (this.ownBytes > allowance) budget.total -= this.ownBytes - allowance;
    if (state === 'evicted') budget.evictedBytes += ownBytes;
    else if (ownBytes > allowance) budget.total += ownBytes - allowance;
    this.ownBytes = ownBytes;
    this.state = state;
    if (state === 'open' && this.bytes > allowance) budget.candidates.add(this);
    else if (budget.candidates.size > 0) budget.candidates.delete(this);
  }
}
