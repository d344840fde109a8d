import { randomBytes } from 'node:crypto';
import type { Body } from '../../core/delivery';
import { PubSubError } from '../../errors';
import type { Client } from '../../redis/client';
import { selectedDatabase } from '../../redis/database';
import { sanitize } from '../../redis/errors';
import { slotOf } from '../../redis/topology/slots';
import { within } from '../../util/promises';
import { afterTurn, now } from '../../util/timers';
import { Primary } from './primary';
import { CLAIM, Claim, ServerCheck, STORE } from './scripts';

/** A load takes two steps, and must fall through within a second. */
export const LOAD_STEP_MS = 400;
const WRITE_STEP_MS = 2000;
/** While Redis owes an overdue answer, loads try it no more often than this. */
const REST_MS = 5000;
/** The client holds on to each overdue request, so their number is bounded here. */
const MOST_OVERDUE = 10_000;
/** Redis serves nobody else while a script runs. */
const KEYS_PER_CALL = 500;
/** Redis counts and logs each refused command, so after a refusal `INFO` isn't tried for this long. */
const INFO_PAUSE_MS = 60_000;

/** Who asks. A load can do without Redis, so it gives up sooner. */
export type Purpose = 'load' | 'write';

/** What Redis holds under one name. */
export interface Held {
  readonly version: string;
  /** Empty if there is none. */
  readonly entry: Buffer;
}

/** An entry to store, if its key still has this version. */
export interface Update {
  readonly name: string;
  readonly version: string;
  readonly entry: Body;
}

interface CacheClient {
  evalBuffer(script: string, keyCount: number, args: Body[]): Promise<unknown>;
  del(name: string): Promise<unknown>;
  select(db: number): Promise<unknown>;
}

/** A cache's requests to Redis. Each is one round trip per node, and rejects with `CACHE_UNAVAILABLE` in time. */
export class Store {
  private readonly client: Client & CacheClient;
  private readonly primary: Primary;
  /** The socket on which the client is known to be in its database. */
  private selectedOn: Client['stream'];
  private askInfoFrom = 0;
  private overdue = 0;
  private restUntil = 0;

  constructor(
    client: Client,
    private readonly ttl: number,
  ) {
    this.client = client as Client & CacheClient;
    this.primary = Primary.of(client);
  }

  async claim(claims: Map<string, Claim>, purpose: Purpose): Promise<Map<string, Held>> {
    const held = new Map<string, Held>();
    const args = [randomBytes(9).toString('base64url'), `${this.ttl}`, `${2 * this.ttl}`];
    const checks =
      (now() < this.askInfoFrom ? '' : ServerCheck.Identity) +
      (this.primary.replicaIsChosen ? '' : ServerCheck.Role);
    for (const [name, claim] of claims) if (claim === Claim.Reset) this.primary.noteWrite(name);
    const call = async (names: string[]): Promise<void> => {
      const kinds = names.map((name) => claims.get(name)).join('');
      const reply = (await this.client.evalBuffer(CLAIM, names.length, [
        ...names,
        ...args,
        kinds,
        checks,
      ])) as Buffer[];
      const refused = checks.includes(ServerCheck.Identity) && reply.at(-1)!.length === 0;
      if (refused) this.askInfoFrom = now() + INFO_PAUSE_MS;
      names.forEach((name, i) => held.set(name, { version: String(reply[2 * i]), entry: reply[2 * i + 1]! }));
    };
    await this.request(purpose, () => Promise.all(this.callsFor([...claims.keys()], String).map(call)));
    return held;
  }

  /** `age` is the time since the claim. A write changes the version, so that no load in progress can undo it. */
  async store(updates: Update[], age: number, purpose: Purpose): Promise<void> {
    const life = Math.floor(this.ttl - age);
    if (life <= 0 || updates.length === 0) return;
    const call = (some: Update[]): Promise<unknown> =>
      this.client.evalBuffer(STORE, some.length, [
        ...some.map(({ name }) => name),
        `${life}`,
        purpose === 'write' ? '+' : '',
        ...some.flatMap(({ version, entry }) => [version, entry]),
      ]);
    await this.request(purpose, () => Promise.all(this.callsFor(updates, ({ name }) => name).map(call)));
  }

  remove(name: string): Promise<void> {
    this.primary.noteWrite(name);
    return this.request('write', () => this.client.del(name));
  }

  /** On a Cluster, a script may touch only one slot. */
  private callsFor<Item>(items: Item[], nameOf: (item: Item) => string): Item[][] {
    const { isCluster, options } = this.client;
    const { keyPrefix } = (options ?? {}) as { keyPrefix?: string };
    const calls: Item[][] = [];
    const open = new Map<number, Item[]>();
    for (const item of items) {
      const slot = isCluster ? slotOf((keyPrefix ?? '') + nameOf(item)) : 0;
      const call = open.get(slot);
      if (call && call.length < KEYS_PER_CALL) call.push(item);
      else open.set(slot, (calls[calls.length] = [item]));
    }
    return calls;
  }

  private get isSelected(): boolean {
    return (
      this.selectedOn !== undefined && this.selectedOn === this.client.stream && !this.selectedOn.destroyed
    );
  }

  /** When Redis refuses a client's own SELECT, the client carries on in database 0. This one would reject. */
  private async select(db: number): Promise<void> {
    await this.client.select(db);
    this.selectedOn = this.client.stream;
  }

  /** A replica has changed nothing, and every request is safe to repeat, so it gets a second try elsewhere. */
  private async sendToPrimary(send: () => Promise<unknown>): Promise<unknown> {
    this.primary.connect();
    const db = selectedDatabase(this.client);
    if (db !== 0 && !this.isSelected) await this.select(db);
    try {
      return await send();
    } catch (error) {
      if (this.primary.replicaIsChosen || !/\bREADONLY\b/.test(sanitize(error).message)) throw error;
      this.primary.leaveReplica();
      return send();
    }
  }

  private async request(purpose: Purpose, send: () => Promise<unknown>): Promise<void> {
    const resting = purpose === 'load' && this.overdue > 0 && now() < this.restUntil;
    if (resting || this.overdue >= MOST_OVERDUE) throw unavailable("hasn't answered");
    let state: 'waiting' | 'overdue' | 'answered' = 'waiting';
    const reply = this.sendToPrimary(send);
    const settled = (): void => {
      if (state === 'overdue') this.overdue--;
      state = 'answered';
    };
    reply.then(settled, settled);
    // After a stalled event loop, the timer comes first and the answer is waiting in the socket.
    if (!(await within(purpose === 'load' ? LOAD_STEP_MS : WRITE_STEP_MS, reply)))
      await new Promise<void>((resolve) => afterTurn(resolve));
    if (state === 'waiting') {
      state = 'overdue';
      this.overdue++;
      this.restUntil = now() + REST_MS;
      throw unavailable("hasn't answered");
    }
    await reply.catch((error: unknown) => Promise.reject(unavailable('failed', sanitize(error))));
  }
}

function unavailable(what: string, cause?: Error): PubSubError {
  return new PubSubError('CACHE_UNAVAILABLE', `The cache's Redis ${what}`, { cause });
}
