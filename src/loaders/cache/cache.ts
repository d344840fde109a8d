import type { Body } from '../../core/delivery';
import type { Reporter } from '../../core/events';
import { isThenable } from '../../util/promises';
import { now, startTimeout, stopTimer } from '../../util/timers';
import { asError, batched, type BatchFunction, callBatch } from './batch-function';
import type { CacheFormat } from './format';
import { allOf, decoded, type KeyOutcome, type Outcomes, uncopied, valueOf } from './outcome';
import { PendingFetches } from './pending-fetches';
import { Claim, RELOAD_LEASE_MS } from './scripts';
import { type CacheStore, type RequestKind, type StoredEntry } from './store';

/** One of the application's keys, with the Redis key names of its entry and of its tags. */
interface CacheKey {
  readonly key: unknown;
  readonly name: string;
  readonly tags: string[];
}

/** A key with the versions that Redis held when it was read. Its value may be stored only under these versions. */
interface ClaimedKey extends CacheKey, StoredEntry {
  readonly digest: string;
}

/** A fetched value in its stored form. */
type Fetched<Item> = readonly [item: Item, encoded: Body];

/**
 * Reads values from Redis, and fetches the missing ones with a batch function. Before a value is fetched, the
 * versions of its entry and tags are read or created, which is called claiming them. The value is stored under those
 * versions, so an invalidation at any time after the claim makes sure that nobody reads it.
 */
export class ReadThroughCache {
  private readonly pendingFetches = new PendingFetches<ClaimedKey>();

  constructor(
    private readonly format: CacheFormat,
    private readonly store: CacheStore,
    private readonly reporter: Reporter,
  ) {}

  async load(keys: readonly unknown[], scope: string | undefined, batch: BatchFunction): Promise<unknown[]> {
    const items = new Map<string, CacheKey>();
    const names = keys.map((key) => {
      try {
        const item = this.cacheKeyOf(key, scope);
        items.set(item.name, item);
        return item.name;
      } catch (error) {
        // One bad key must not fail the others of its batch.
        return asError(error);
      }
    });
    const outcomes = items.size > 0 ? await this.outcomesOf([...items.values()], batch) : undefined;
    return names.map((name) => (typeof name === 'string' ? valueOf(outcomes!.get(name)!) : name));
  }

  set(key: unknown, scope: string | undefined, value: unknown): Promise<void> {
    const startedAt = now();
    const claiming = this.claim([this.cacheKeyOf(key, scope)], 'write');
    let encoded: Body;
    try {
      // The caller may edit the value as soon as this method returns.
      encoded = this.format.encode(value);
    } catch (error) {
      // The claim has to drop the older value all the same.
      return claiming.then(() => Promise.reject(error));
    }
    return claiming.then(([claimed]) => {
      const { name, version, digest } = claimed!;
      const entry = this.format.toEntry(encoded, digest);
      return this.store.store([{ name, version, entry }], now() - startedAt, 'write');
    });
  }

  delete(key: unknown, scope: string | undefined): Promise<void> {
    return this.store.remove(this.format.entryName(key, scope));
  }

  invalidate(tag: unknown): Promise<void> {
    return this.store.remove(this.format.tagName(tag));
  }

  private cacheKeyOf(key: unknown, scope: string | undefined): CacheKey {
    return { key, name: this.format.entryName(key, scope), tags: this.format.tagNames(key) };
  }

  private async claim(items: CacheKey[], requestKind: RequestKind): Promise<ClaimedKey[]> {
    const claims = new Map<string, Claim>();
    for (const { name, tags } of items) {
      claims.set(name, requestKind === 'write' ? Claim.Reset : Claim.Entry);
      for (const tag of tags) claims.set(tag, Claim.Tag);
    }
    const stored = await this.store.claim(claims, requestKind);
    return items.map((item) => ({ ...item, ...stored.get(item.name)!, digest: this.digestOf(item, stored) }));
  }

  private digestOf({ tags }: CacheKey, stored: Map<string, StoredEntry>): string {
    return this.format.digest(tags.map((tag) => stored.get(tag)!.version));
  }

  private async outcomesOf(items: CacheKey[], batch: BatchFunction): Promise<Outcomes> {
    const startedAt = now();
    const all = await this.claim(items, 'load').catch(this.report);
    if (!all) return this.fetch(items, batch, () => Promise.resolve());

    const outcomes: Outcomes = new Map();
    const missing: ClaimedKey[] = [];
    const stale: ClaimedKey[] = [];
    for (const claimed of all) {
      const hit = this.read(claimed);
      if (hit) outcomes.set(claimed.name, hit);
      else missing.push(claimed);
      if (hit && claimed.reload) stale.push(claimed);
    }
    if (stale.length > 0) void this.reload(stale, batch, startedAt);
    if (missing.length === 0) return outcomes;
    const fetchAndSave = (some: ClaimedKey[]): Promise<Outcomes> =>
      this.fetch(some, batch, (fetched) => this.save(fetched, startedAt, 'load'));
    return new Map([
      ...outcomes,
      ...(await this.pendingFetches.joinOrFetch(missing, startedAt, fetchAndSave)),
    ]);
  }

  private read({ entry, digest }: ClaimedKey): KeyOutcome | undefined {
    try {
      const encoded = this.format.fromEntry(entry, digest);
      return encoded && decoded(encoded, this.format);
    } catch (error) {
      this.report(error);
      return undefined;
    }
  }

  /**
   * Calls the batch function, and passes its values to `save`, which must not reject. It resolves once the plain values
   * are saved. A promised value is saved when it arrives, and nothing else waits for it.
   */
  private async fetch<Item extends CacheKey>(
    items: Item[],
    batch: BatchFunction,
    save: (fetched: Fetched<Item>[]) => Promise<void>,
  ): Promise<Outcomes> {
    const values = await callBatch(items, batch);
    const outcomes: Outcomes = new Map();
    const saveOne = batched(save);
    const settle = async (item: Item, value: unknown): Promise<KeyOutcome> => {
      const outcome = this.outcomeOf(value);
      if (outcome.encoded !== undefined) await saveOne([item, outcome.encoded]);
      outcomes.set(item.name, outcome);
      return outcome;
    };
    const plain: Promise<KeyOutcome>[] = [];
    items.forEach((item, index) => {
      const value = values[index];
      if (!isThenable(value)) return void plain.push(settle(item, value));
      const promised = Promise.resolve(value).catch(asError);
      outcomes.set(
        item.name,
        promised.then((arrived) => settle(item, arrived)),
      );
    });
    await Promise.all(plain);
    return outcomes;
  }

  /** Takes a fetched value through its stored form, so that a miss gives what a hit will give. */
  private outcomeOf(value: unknown): KeyOutcome {
    try {
      return value instanceof Error ? uncopied(value) : decoded(this.format.encode(value), this.format);
    } catch (error) {
      this.report(error);
      return uncopied(value);
    }
  }

  /** Fetches and stores new values for stale entries. Nobody waits for it, so it reports a failure and never rejects. */
  private async reload(stale: ClaimedKey[], batch: BatchFunction, startedAt: number): Promise<void> {
    const report = (what: string, cause?: unknown): void =>
      this.report(new Error(`A reload for the cache ${this.format.quotedName} ${what}`, { cause }));
    const overdue = startTimeout(
      () => report(`has taken over ${RELOAD_LEASE_MS} ms`),
      RELOAD_LEASE_MS,
    ).unref();
    const save = (fetched: Fetched<ClaimedKey>[]): Promise<void> =>
      this.stillValid(fetched).then((valid) => this.save(valid, startedAt, 'reload'), this.report);
    const outcomes = await this.fetch(stale, batch, save).then(allOf, (error) => [uncopied(asError(error))]);
    stopTimer(overdue);
    const failure = outcomes.find((each) => each.encoded === undefined && each.take() instanceof Error);
    if (failure) report('failed', failure.take());
  }

  /** Nobody could read a value whose tag was invalidated during its fetch, but Redis would keep it for a lifetime. */
  private async stillValid(fetched: Fetched<ClaimedKey>[]): Promise<Fetched<ClaimedKey>[]> {
    const claims = new Map(fetched.flatMap(([{ tags }]) => tags.map((tag) => [tag, Claim.Tag] as const)));
    const stored = await this.store.claim(claims, 'reload');
    return fetched.filter(([claimed]) => this.digestOf(claimed, stored) === claimed.digest);
  }

  private save(fetched: Fetched<ClaimedKey>[], startedAt: number, requestKind: RequestKind): Promise<void> {
    const updates = fetched.flatMap(([{ name, version, digest }, encoded]) => {
      try {
        return { name, version, entry: this.format.toEntry(encoded, digest) };
      } catch (error) {
        this.report(error);
        return [];
      }
    });
    return this.store.store(updates, now() - startedAt, requestKind).catch(this.report);
  }

  private readonly report = (error: unknown): void => this.reporter.error(error);
}
