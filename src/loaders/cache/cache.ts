import type { Reporter } from '../../core/events';
import { now, startTimeout, stopTimer } from '../../util/timers';
import { asError, type BatchFunction, fetchAll } from './batch-function';
import { type CacheFormat, OUTDATED } from './format';
import { Claim, RELOAD_LEASE_MS } from './scripts';
import {
  type CacheStore,
  type EntryUpdate,
  LOAD_TIMEOUT_MS,
  type RequestKind,
  type StoredEntry,
} from './store';

/** A fetch that has taken this long may never finish, so later loads stop waiting for it and make their own. */
const JOINABLE_MS = 5000;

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

/** A key that this process is fetching. */
interface PendingFetch {
  readonly claimed: ClaimedKey;
  readonly index: number;
  readonly call: BatchCall;
}

/** One call of the batch function, including the storing of its values. */
interface BatchCall {
  readonly values: Promise<unknown[]>;
  /**
   * A load that began before this time may have read Redis before the values were stored, so it uses this call's
   * values.
   */
  joinableUntil: number;
}

/**
 * Reads values from Redis, and fetches the missing ones with a batch function. Before a value is fetched, the
 * versions of its entry and tags are read or created, which is called claiming them. The value is stored under those
 * versions, so an invalidation at any time after the claim makes sure that nobody reads it.
 */
export class ReadThroughCache {
  private readonly pendingFetches = new Map<string, PendingFetch>();

  constructor(
    private readonly format: CacheFormat,
    private readonly store: CacheStore,
    private readonly reporter: Reporter,
  ) {}

  async load(keys: readonly unknown[], scope: string | undefined, batch: BatchFunction): Promise<unknown[]> {
    const values = new Map<string, unknown>();
    const items = new Map<string, CacheKey>();
    const names = keys.map((key, index) => {
      try {
        const item = this.cacheKeyOf(key, scope);
        items.set(item.name, item);
        return item.name;
      } catch (error) {
        // One bad key must not fail the others of its batch.
        values.set(`${index}`, asError(error));
        return `${index}`;
      }
    });
    if (items.size > 0) await this.loadInto(values, [...items.values()], batch);
    return names.map((name) => values.get(name));
  }

  set(key: unknown, scope: string | undefined, value: unknown): Promise<void> {
    const startedAt = now();
    return this.claim([this.cacheKeyOf(key, scope)], 'write').then(([claimed]) =>
      this.store.store([this.updateOf(claimed!, value)], now() - startedAt, 'write'),
    );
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

  private updateOf({ name, version, digest }: ClaimedKey, value: unknown): EntryUpdate {
    return { name, version, entry: this.format.encode(value, digest) };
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

  private async loadInto(
    values: Map<string, unknown>,
    items: CacheKey[],
    batch: BatchFunction,
  ): Promise<void> {
    const startedAt = now();
    const all = await this.claim(items, 'load').catch((error: unknown) => this.reporter.error(error));
    if (!all) {
      const fetched = await fetchAll(items, batch);
      return items.forEach(({ name }, index) => values.set(name, fetched[index]));
    }

    const joined: PendingFetch[] = [];
    const missing: ClaimedKey[] = [];
    const stale: ClaimedKey[] = [];
    for (const claimed of all) {
      const value = this.read(claimed);
      const fetch = this.pendingFetches.get(claimed.name);
      if (value !== OUTDATED) {
        values.set(claimed.name, value);
        if (claimed.reload) stale.push(claimed);
      } else if (fetch && startedAt < fetch.call.joinableUntil && sameVersions(fetch.claimed, claimed))
        joined.push(fetch);
      else missing.push(claimed);
    }
    if (stale.length > 0) void this.reload(stale, batch, startedAt);
    if (missing.length > 0) {
      const fetched = await this.fetchAndStore(missing, batch, startedAt);
      missing.forEach(({ name }, index) => values.set(name, fetched[index]));
    }
    for (const { claimed, index, call } of joined) {
      values.set(claimed.name, await call.values.then((fetched) => fetched[index], asError));
    }
  }

  private read({ entry, digest }: ClaimedKey): unknown {
    try {
      return entry.length === 0 ? OUTDATED : this.format.decode(entry, digest);
    } catch (error) {
      this.reporter.error(error);
      return OUTDATED;
    }
  }

  private fetchAndStore(missing: ClaimedKey[], batch: BatchFunction, startedAt: number): Promise<unknown[]> {
    const { pendingFetches } = this;
    const values = fetchAll(missing, batch).then((fetched) =>
      this.storeFetched(missing, fetched, startedAt, 'load'),
    );
    const call: BatchCall = { values, joinableUntil: Infinity };
    missing.forEach((claimed, index) => pendingFetches.set(claimed.name, { claimed, index, call }));
    const forget = (): void => {
      for (const { name } of missing)
        if (pendingFetches.get(name)?.call === call) pendingFetches.delete(name);
    };
    const stopJoining = (): void => {
      stopTimer(overdue);
      call.joinableUntil = Math.min(call.joinableUntil, now());
      startTimeout(forget, LOAD_TIMEOUT_MS).unref();
    };
    const overdue = startTimeout(stopJoining, JOINABLE_MS).unref();
    values.then(stopJoining, stopJoining);
    return values;
  }

  /** Fetches and stores new values for stale entries. Nobody waits for it, so it reports a failure and never rejects. */
  private async reload(stale: ClaimedKey[], batch: BatchFunction, startedAt: number): Promise<void> {
    const report = (what: string, cause?: unknown): void =>
      this.reporter.error(new Error(`A reload for the cache ${this.format.quotedName} ${what}`, { cause }));
    const overdue = startTimeout(
      () => report(`has taken over ${RELOAD_LEASE_MS} ms`),
      RELOAD_LEASE_MS,
    ).unref();
    const fetched = await fetchAll(stale, batch).catch((error: unknown) => stale.map(() => asError(error)));
    stopTimer(overdue);
    const failures = fetched.filter((value) => value instanceof Error);
    if (failures.length > 0) report('failed', failures[0]);
    if (failures.length === stale.length) return;
    try {
      // Nobody could read a value whose tag was invalidated meanwhile, but Redis would keep it for a whole lifetime.
      const claims = new Map(stale.flatMap(({ tags }) => tags.map((tag) => [tag, Claim.Tag] as const)));
      const stored = await this.store.claim(claims, 'reload');
      const valid = stale.map((claimed) => this.digestOf(claimed, stored) === claimed.digest);
      const ifValid = (_: unknown, index: number): boolean => valid[index]!;
      await this.storeFetched(stale.filter(ifValid), fetched.filter(ifValid), startedAt, 'reload');
    } catch (error) {
      this.reporter.error(error);
    }
  }

  private async storeFetched(
    missing: ClaimedKey[],
    fetched: unknown[],
    startedAt: number,
    requestKind: RequestKind,
  ): Promise<unknown[]> {
    const report = (error: unknown): void => this.reporter.error(error);
    const updates: EntryUpdate[] = [];
    missing.forEach((claimed, index) => {
      try {
        if (!(fetched[index] instanceof Error)) updates.push(this.updateOf(claimed, fetched[index]));
      } catch (error) {
        report(error);
      }
    });
    await this.store.store(updates, now() - startedAt, requestKind).catch(report);
    return fetched;
  }
}

function sameVersions(one: ClaimedKey, other: ClaimedKey): boolean {
  return one.version === other.version && one.digest === other.digest;
}
