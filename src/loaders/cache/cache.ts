import { type Reporter, toError } from '../../core/events';
import { misuse } from '../../util/check';
import { now, startTimeout, stopTimer } from '../../util/timers';
import { type Format, OUTDATED } from './format';
import { Claim } from './scripts';
import { type Held, LOAD_STEP_MS, type Purpose, type Store, type Update } from './store';

/** The application's batch function. */
export type Batch = (keys: readonly unknown[]) => ArrayLike<unknown> | PromiseLike<ArrayLike<unknown>>;

/** A fetch that has taken this long may hang for ever, so later loads make their own. */
const JOINABLE_MS = 5000;

/** One key, and the names of all that its entry depends on. */
interface Item {
  readonly key: unknown;
  readonly name: string;
  readonly tags: string[];
}

/** An item and what Redis held for it. It may be stored only under these versions. */
interface Claimed extends Item, Held {
  readonly digest: string;
}

/** A key that this process is fetching. */
interface Fetch {
  readonly claimed: Claimed;
  readonly index: number;
  readonly flight: Flight;
}

/** One call of the batch function, with the storing of what it gave. */
interface Flight {
  readonly values: Promise<unknown[]>;
  /** A load that began before this time may have read Redis before the values were there. */
  landed: number;
}

/**
 * Reads through Redis to a batch function. Versions are claimed before a value is fetched, so an invalidation that
 * comes at any time after that leaves the value under versions which nobody will read.
 */
export class Cache {
  private readonly fetches = new Map<string, Fetch>();

  constructor(
    private readonly format: Format,
    private readonly store: Store,
    private readonly reporter: Reporter,
  ) {}

  async load(keys: readonly unknown[], scope: string | undefined, batch: Batch): Promise<unknown[]> {
    const values = new Map<string, unknown>();
    const items = new Map<string, Item>();
    const names = keys.map((key, index) => {
      try {
        const item = this.itemOf(key, scope);
        items.set(item.name, item);
        return item.name;
      } catch (error) {
        // One bad key must not fail the others of its batch.
        values.set(`${index}`, asError(error));
        return `${index}`;
      }
    });
    if (items.size > 0) await this.fill(values, [...items.values()], batch);
    return names.map((name) => values.get(name));
  }

  set(key: unknown, scope: string | undefined, value: unknown): Promise<void> {
    const began = now();
    return this.claim([this.itemOf(key, scope)], 'write').then(([claimed]) =>
      this.store.store([this.updateOf(claimed!, value)], now() - began, 'write'),
    );
  }

  delete(key: unknown, scope: string | undefined): Promise<void> {
    return this.store.remove(this.format.entryName(key, scope));
  }

  invalidate(tag: unknown): Promise<void> {
    return this.store.remove(this.format.tagName(tag));
  }

  private itemOf(key: unknown, scope: string | undefined): Item {
    return { key, name: this.format.entryName(key, scope), tags: this.format.tagNames(key) };
  }

  private updateOf({ name, version, digest }: Claimed, value: unknown): Update {
    return { name, version, entry: this.format.encode(value, digest) };
  }

  private async claim(items: Item[], purpose: Purpose): Promise<Claimed[]> {
    const claims = new Map<string, Claim>();
    for (const { name, tags } of items) {
      claims.set(name, purpose === 'write' ? Claim.Reset : Claim.Entry);
      for (const tag of tags) claims.set(tag, Claim.Tag);
    }
    const held = await this.store.claim(claims, purpose);
    return items.map((item) => {
      const digest = this.format.digest(item.tags.map((tag) => held.get(tag)!.version));
      return { ...item, ...held.get(item.name)!, digest };
    });
  }

  private async fill(values: Map<string, unknown>, items: Item[], batch: Batch): Promise<void> {
    const began = now();
    const all = await this.claim(items, 'load').catch((error: unknown) => this.reporter.error(error));
    if (!all) {
      const fetched = await fetchAll(items, batch);
      return items.forEach(({ name }, index) => values.set(name, fetched[index]));
    }

    const joined: Fetch[] = [];
    const missing: Claimed[] = [];
    for (const claimed of all) {
      const value = this.read(claimed);
      const fetch = this.fetches.get(claimed.name);
      if (value !== OUTDATED) values.set(claimed.name, value);
      else if (fetch && began < fetch.flight.landed && sameVersions(fetch.claimed, claimed))
        joined.push(fetch);
      else missing.push(claimed);
    }
    if (missing.length > 0) {
      const fetched = await this.lead(missing, batch, began);
      missing.forEach(({ name }, index) => values.set(name, fetched[index]));
    }
    for (const { claimed, index, flight } of joined) {
      values.set(claimed.name, await flight.values.then((fetched) => fetched[index], asError));
    }
  }

  private read({ entry, digest }: Claimed): unknown {
    try {
      return entry.length === 0 ? OUTDATED : this.format.decode(entry, digest);
    } catch (error) {
      this.reporter.error(error);
      return OUTDATED;
    }
  }

  private lead(missing: Claimed[], batch: Batch, began: number): Promise<unknown[]> {
    const { fetches } = this;
    const values = fetchAll(missing, batch).then((fetched) => this.keep(missing, fetched, began));
    const flight: Flight = { values, landed: Infinity };
    missing.forEach((claimed, index) => fetches.set(claimed.name, { claimed, index, flight }));
    const forget = (): void => {
      for (const { name } of missing) if (fetches.get(name)?.flight === flight) fetches.delete(name);
    };
    const land = (): void => {
      stopTimer(overdue);
      flight.landed = Math.min(flight.landed, now());
      startTimeout(forget, LOAD_STEP_MS).unref();
    };
    const overdue = startTimeout(land, JOINABLE_MS).unref();
    values.then(land, land);
    return values;
  }

  private async keep(missing: Claimed[], fetched: unknown[], began: number): Promise<unknown[]> {
    const report = (error: unknown): void => this.reporter.error(error);
    const updates: Update[] = [];
    missing.forEach((claimed, index) => {
      try {
        if (!(fetched[index] instanceof Error)) updates.push(this.updateOf(claimed, fetched[index]));
      } catch (error) {
        report(error);
      }
    });
    await this.store.store(updates, now() - began, 'load').catch(report);
    return fetched;
  }
}

function sameVersions(one: Claimed, other: Claimed): boolean {
  return one.version === other.version && one.digest === other.digest;
}

/** As with DataLoader, a value may be a promise. */
async function fetchAll(items: Item[], batch: Batch): Promise<unknown[]> {
  const values = await batch(items.map(({ key }) => key));
  if (typeof values !== 'object' || values?.length !== items.length) {
    throw misuse(
      'The result of the batch function',
      `an array of ${items.length}, as many as its keys`,
      values,
    );
  }
  const outcomes = await Promise.allSettled(Array.from(values));
  return outcomes.map((outcome) =>
    outcome.status === 'fulfilled' ? outcome.value : asError(outcome.reason),
  );
}

/** DataLoader tells a failure from a value by `instanceof`. */
function asError(reason: unknown): Error {
  return reason instanceof Error ? reason : new Error(toError(reason).message, { cause: reason });
}
