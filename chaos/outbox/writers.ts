import { EventEmitter, once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Pool, PoolClient } from 'pg';
import type * as Library from '../../src';
import type * as Live from '../../src/live';
import type * as Postgres from '../../src/postgres';
import { now } from '../history';
import type { Random } from '../schedule';
import { type Change, ISSUES, openPool, PROJECTS, topicOf } from './workload';

const WRITERS = 4;
/** A transaction stays open for up to this long after its last write, so commits don't come in the order of writes. */
const LONGEST_HOLD_MS = 60;
const RETRY_MS = 30;
/** A board's last change comes at most this long after `start`, so it is often made during a fault. */
const LATEST_EDIT_MS = 800;

/** What a writer tried, and what is known of the outcome. */
export interface Transaction {
  id: number;
  project: number;
  events: number;
  /** The issue that it locked before it published, and the version that it gave it. */
  update?: { issue: number; version: number };
  /** The member that it removes. */
  removes?: string;
  begunAt: number;
  commitSentAt?: number;
  /** When it was first known to have committed: from the reply, or else from the ledger. */
  committedBy?: number;
  /** Its `COMMIT` failed, so only the ledger can tell. */
  isInDoubt?: boolean;
}

/** Concurrent transactions that change issues, publish, remove members, and then commit or roll back. */
export class Writers {
  /** By their ids. */
  readonly transactions: Transaction[] = [];
  /** The members that are to be removed. */
  readonly leaving = new Set<string>();
  /** The id of the first transaction since `start`. */
  firstOfBurst = 0;
  readonly outbox: ReturnType<typeof Postgres.createOutbox>;
  readonly #pool: Pool;
  readonly #commits = new EventEmitter();
  #loops: Promise<void>[] = [];
  #isWriting = false;
  /** For each project, how its board changes in this burst. Any later invalidation would make up for a lost one. */
  #editing: { until: number; onlyTitles: boolean }[] = [];

  /** `staying` names the members that are removed only in transactions that roll back. */
  constructor(
    library: string,
    database: string,
    private readonly staying: string[],
    private readonly random: Random,
  ) {
    const { MemoryPubSub } = require(library) as typeof Library;
    const { createLive } = require(join(library, 'live')) as typeof Live;
    const { createOutbox } = require(join(library, 'postgres')) as typeof Postgres;
    // A connection that fails while it is in use also rejects its query.
    this.#pool = openPool(database).on('connect', (client) => client.on('error', () => {}));
    // This outbox never relays, so its engine carries nothing.
    const pubsub = new MemoryPubSub();
    this.outbox = createOutbox({ pool: this.#pool, pubsub, live: createLive(pubsub) });
  }

  start(): void {
    this.#isWriting = true;
    this.firstOfBurst = this.transactions.length;
    this.#editing = PROJECTS.map(() => ({
      until: now() + this.random.between(100, LATEST_EDIT_MS),
      onlyTitles: this.random.between(0, 1) === 0,
    }));
    this.#loops = Array.from({ length: WRITERS }, async () => {
      while (this.#isWriting) await this.#transact().catch(() => sleep(RETRY_MS));
    });
  }

  /** Resolves when the last transaction is over. */
  async pause(): Promise<void> {
    this.#isWriting = false;
    await Promise.all(this.#loops);
  }

  /** Resolves as the next `COMMIT` is sent, before its reply can come. */
  nextCommit(): Promise<unknown> {
    return once(this.#commits, 'sent');
  }

  async stop(): Promise<void> {
    await this.pause();
    await this.#pool.end();
  }

  async #transact(): Promise<void> {
    const client = await this.#pool.connect();
    const id = this.transactions.length;
    const random = this.random.fork(id);
    const transaction: Transaction = { id, project: random.pick(PROJECTS), events: 0, begunAt: now() };
    const commits = random.between(0, 3) > 0;
    this.transactions.push(transaction);
    try {
      await client.query(`BEGIN; INSERT INTO ledger VALUES (${id})`);
      if (random.between(0, 3) === 0)
        transaction.removes = commits ? [...this.leaving][0] : random.pick(this.staying);
      if (transaction.removes) await this.#remove(client, transaction.removes);
      else await this.#change(client, transaction, random);
      if (commits) await this.#commit(client, transaction);
      else await client.query('ROLLBACK');
      client.release();
    } catch (error) {
      client.release(true);
      throw error;
    }
  }

  async #remove(client: PoolClient, member: string): Promise<void> {
    await client.query('INSERT INTO removals VALUES ($1) ON CONFLICT DO NOTHING', [member]);
    await this.outbox.revoke(client, [member]);
  }

  /** Each change invalidates only the tag that it must. Without a change, it may still lock an issue. */
  async #change(client: PoolClient, transaction: Transaction, random: Random): Promise<void> {
    const { id, project } = transaction;
    const issue = random.between(0, ISSUES / PROJECTS.length - 1) * PROJECTS.length + project;
    const retitle = { set: `title = 'Title ${id}'`, tag: `Issue:${issue}` };
    const move = { set: `rank = ${random.between(0, 99)}`, tag: `project:${project}` };
    const reopenOrClose = { set: `open = ${random.between(0, 3) > 0}`, tag: `project:${project}` };
    const { until, onlyTitles } = this.#editing[project]!;
    const edit =
      now() > until ? undefined : onlyTitles ? retitle : random.pick([retitle, move, reopenOrClose]);
    if (edit || random.between(0, 1) === 0) {
      const sql = `UPDATE issues SET ${edit ? `${edit.set},` : ''} version = version + 1 WHERE id = $1 RETURNING version`;
      const { rows } = await client.query<{ version: number }>(sql, [issue]);
      transaction.update = { issue, version: rows[0]!.version };
      if (edit) await this.outbox.invalidate(client, [edit.tag]);
    }
    transaction.events = random.between(1, 3);
    for (let index = 0; index < transaction.events; index++)
      await this.outbox.publish(client, topicOf(project), { transaction: id, index } satisfies Change);
    await sleep(random.between(0, LONGEST_HOLD_MS));
  }

  async #commit(client: PoolClient, transaction: Transaction): Promise<void> {
    transaction.commitSentAt = now();
    transaction.isInDoubt = true;
    this.#commits.emit('sent');
    await client.query('COMMIT');
    transaction.isInDoubt = false;
    transaction.committedBy = now();
    if (transaction.removes) this.leaving.delete(transaction.removes);
  }
}
