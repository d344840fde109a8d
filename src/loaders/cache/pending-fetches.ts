import { noop } from '../../util/promises';
import { now, startTimeout, stopTimer } from '../../util/timers';
import { asError, batched } from './batch-function';
import { allOf, type EventualOutcome, type KeyOutcome, type Outcomes, uncopied } from './outcome';
import { LOAD_TIMEOUT_MS } from './store';

/** A fetch that has taken this long may never finish, so later loads stop waiting for it and make their own. */
const JOINABLE_MS = 5000;

/** An entry's name, with the versions that it and its tags had when a load found it missing. */
interface MissingKey {
  readonly name: string;
  readonly version: string;
  readonly digest: string;
}

/** One call of the batch function, including the storing of its values. */
interface BatchCall {
  readonly outcomes: Promise<Outcomes>;
  /** A load that began before this time may have read Redis before the values were stored, so it uses this call's. */
  joinableUntil: number;
}

/** Knows which keys this process is fetching, so that loads which overlap fetch a key once. */
export class PendingFetches<Key extends MissingKey> {
  private readonly pending = new Map<string, { key: Key; call: BatchCall }>();

  /**
   * Takes each key from another load's call if nothing has invalidated it since, and fetches the rest. A caller takes
   * only what it can copy. An error may come from the other caller's signal or transaction, so it fetches that key too.
   */
  async joinOrFetch(
    keys: Key[],
    startedAt: number,
    fetch: (keys: Key[]) => Promise<Outcomes>,
  ): Promise<Outcomes> {
    const start = (some: Key[]): Promise<Outcomes> => this.track(some, fetch(some));
    const calls = keys.map((key) => this.joinableCall(key, startedAt));
    const own = keys.filter((_, index) => !calls[index]);
    const outcomes: Outcomes = new Map(own.length > 0 ? await start(own) : []);

    const startAgain = batched(start);
    const fetchAgain = (key: Key): Promise<KeyOutcome> =>
      startAgain(key).then(
        (fetched) => fetched.get(key.name)!,
        (error: unknown) => uncopied(asError(error)),
      );
    const copyOrFetch = (key: Key, theirs: KeyOutcome | undefined): EventualOutcome =>
      theirs?.encoded === undefined ? fetchAgain(key) : theirs;
    const join = async (key: Key, call: BatchCall): Promise<void> => {
      const theirs = (await call.outcomes.catch(noop))?.get(key.name);
      const mine =
        theirs instanceof Promise
          ? theirs.then((arrived) => copyOrFetch(key, arrived))
          : await copyOrFetch(key, theirs);
      outcomes.set(key.name, mine);
    };
    await Promise.all(keys.flatMap((key, index) => (calls[index] ? join(key, calls[index]) : [])));
    return outcomes;
  }

  private joinableCall({ name, version, digest }: Key, startedAt: number): BatchCall | undefined {
    const other = this.pending.get(name);
    if (!other || startedAt >= other.call.joinableUntil) return undefined;
    return other.key.version === version && other.key.digest === digest ? other.call : undefined;
  }

  private track(keys: Key[], outcomes: Promise<Outcomes>): Promise<Outcomes> {
    const { pending } = this;
    const call: BatchCall = { outcomes, joinableUntil: Infinity };
    for (const key of keys) pending.set(key.name, { key, call });
    const forget = (): void => {
      for (const { name } of keys) if (pending.get(name)?.call === call) pending.delete(name);
    };
    const stopJoining = (): void => {
      stopTimer(overdue);
      call.joinableUntil = Math.min(call.joinableUntil, now());
      startTimeout(forget, LOAD_TIMEOUT_MS).unref();
    };
    const overdue = startTimeout(stopJoining, JOINABLE_MS).unref();
    outcomes.then(allOf).then(stopJoining, stopJoining);
    return outcomes;
  }
}
