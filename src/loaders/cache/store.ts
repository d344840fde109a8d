import { randomBytes } from 'node:crypto';
import type { Body } from '../../core/delivery';
import { PubSubError } from '../../errors';
import { type ClientRunner, WRITE_TIMEOUT_MS } from '../../redis/client-runner';
import { sanitize } from '../../redis/errors';
import { within } from '../../util/promises';
import { afterTurn, now } from '../../util/timers';
import { KeyGroups } from './key-groups';
import { CLAIM, Claim, ServerCheck, STORE } from './scripts';

/** A load makes two requests to Redis, and must fall back to the batch function within a second in all. */
export const LOAD_TIMEOUT_MS = 400;
/** While a request is overdue, loads try Redis no more often than this. */
const BACKOFF_MS = 5000;
/** The client holds on to each overdue request, so their number is bounded here. */
const MAX_OVERDUE_REQUESTS = 10_000;
/** Redis counts and logs each refused command, so after a refusal `INFO` isn't tried for this long. */
const INFO_PAUSE_MS = 60_000;

/** What a request is for. A load has a caller waiting and can do without Redis, so it times out sooner. */
export type RequestKind = 'load' | 'reload' | 'write';

/** What Redis holds under one name. */
export interface StoredEntry {
  readonly version: string;
  /** The stored bytes, which are empty if there is no entry. */
  readonly entry: Buffer;
  /** Whether the entry is stale, and this caller is the one that is to reload it. */
  readonly reload: boolean;
}

/** An entry to store, if its key still has this version. */
interface EntryUpdate {
  readonly name: string;
  readonly version: string;
  readonly entry: Body;
}

/**
 * Sends a cache's requests to Redis. Each takes one round trip per node, and rejects with `CACHE_UNAVAILABLE` if it
 * fails or times out.
 */
export class CacheStore {
  private readonly groups: KeyGroups;
  /** How long Redis keeps an entry, fresh and then stale. */
  private readonly lifetime: number;
  private skipInfoUntil = 0;
  private overdue = 0;
  private backOffUntil = 0;

  constructor(
    private readonly client: ClientRunner,
    ttl: number,
    private readonly stalePeriod: number,
  ) {
    this.lifetime = ttl + stalePeriod;
    this.groups = KeyGroups.of(client);
  }

  /** Reads each key's version and entry, and creates a version for a key that has none. */
  async claim(claims: Map<string, Claim>, requestKind: RequestKind): Promise<Map<string, StoredEntry>> {
    const held = new Map<string, StoredEntry>();
    const args = [randomBytes(9).toString('base64url'), `${this.lifetime}`, `${2 * this.lifetime}`];
    const checks =
      (now() < this.skipInfoUntil ? '' : ServerCheck.Identity) +
      (this.client.replicaIsChosen ? '' : ServerCheck.Role);
    for (const [name, claim] of claims) if (claim === Claim.Reset) this.client.noteWrite(name);
    const call = async (names: string[]): Promise<void> => {
      const kinds = names.map((name) => claims.get(name)).join('');
      const reply = (await this.client.eval(CLAIM, names, [
        ...args,
        kinds,
        checks,
        `${this.stalePeriod}`,
      ])) as Buffer[];
      const refused = checks.includes(ServerCheck.Identity) && reply.at(-1)!.length === 0;
      if (refused) this.skipInfoUntil = now() + INFO_PAUSE_MS;
      const reloads = String(reply[2 * names.length]);
      names.forEach((name, i) =>
        held.set(name, {
          version: String(reply[2 * i]),
          entry: reply[2 * i + 1]!,
          reload: reloads[i] === '1',
        }),
      );
    };
    await this.request(requestKind, () => this.groups.send([...claims.keys()], String, call));
    return held;
  }

  /**
   * Stores entries. `age` is the time since their versions were claimed. A write also changes the version, so that no
   * load in progress can undo it.
   */
  async store(updates: EntryUpdate[], age: number, requestKind: RequestKind): Promise<void> {
    const life = Math.floor(this.lifetime - age);
    if (life <= 0 || updates.length === 0) return;
    const call = (some: EntryUpdate[]): Promise<unknown> =>
      this.client.eval(
        STORE,
        some.map(({ name }) => name),
        [
          `${life}`,
          requestKind === 'write' ? '+' : '',
          ...some.flatMap(({ version, entry }) => [version, entry]),
          `${this.stalePeriod}`,
          requestKind === 'reload' ? '1' : '0',
        ],
      );
    await this.request(requestKind, () => this.groups.send(updates, ({ name }) => name, call));
  }

  remove(name: string): Promise<void> {
    this.client.noteWrite(name);
    return this.request('write', () => this.groups.inTurn(() => this.client.del([name])));
  }

  private async request(requestKind: RequestKind, send: () => Promise<unknown>): Promise<void> {
    const backingOff = requestKind !== 'write' && this.overdue > 0 && now() < this.backOffUntil;
    if (backingOff || this.overdue >= MAX_OVERDUE_REQUESTS) throw cacheUnavailable("hasn't answered");
    const reply = send();
    let isAnswered = false;
    const onAnswer = (): void => void (isAnswered = true);
    const answered = reply.then(onAnswer, onAnswer);
    // After the event loop has stalled, the timer fires while the answer is still in the socket, so wait one more
    // turn.
    if (!(await within(requestKind === 'load' ? LOAD_TIMEOUT_MS : WRITE_TIMEOUT_MS, reply)))
      await new Promise<void>((resolve) => afterTurn(resolve));
    if (!isAnswered) {
      this.overdue++;
      void answered.then(() => this.overdue--);
      this.backOffUntil = now() + BACKOFF_MS;
      throw cacheUnavailable("hasn't answered");
    }
    await reply.catch((error: unknown) => Promise.reject(cacheUnavailable('failed', sanitize(error))));
  }
}

function cacheUnavailable(what: string, cause?: Error): PubSubError {
  return new PubSubError('CACHE_UNAVAILABLE', `The cache's Redis ${what}`, { cause });
}
