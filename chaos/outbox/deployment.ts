import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Pool } from 'pg';
import { until } from '../../devkit/until';
import type { Survivor } from '../burst';
import { now } from '../history';
import { Servers } from '../resume/servers';
import { Service } from '../resume/service';
import type { Random } from '../schedule';
import type { Role } from '../topologies/network';
import type { Topology } from '../topologies/topology';
import { missedBy, removedBy } from './checker';
import { Member, TRANSPORTS, Viewer } from './clients';
import type { Database } from './database';
import { findBoard, type OutboxJob, PROJECTS, TABLES } from './workload';
import { Writers } from './writers';

const POLL_MS = 50;
/** A stall ends the run, so it must be certain. */
const STALL_MS = 30_000;
/** How many members are on their way to being removed at a time. */
const VISITORS = 3;
const RESIDENTS = PROJECTS.flatMap((project) =>
  TRANSPORTS.map((transport) => ({
    project,
    transport,
    name: `the ${transport} resident of project ${project}`,
  })),
);

/** The whole path: writers, a relay, two GraphQL servers of which the first relays too, and the clients. */
export class Deployment implements Survivor {
  readonly recoveries: number[] = [];
  readonly writers: Writers;
  readonly relay: Service<object>;
  readonly servers: Servers;
  /** Members for the whole run. */
  readonly residents: Member[] = [];
  /** Members that are removed soon after they have subscribed. */
  readonly visitors: Member[] = [];
  readonly viewers: Viewer[] = [];
  readonly #pool: Pool;
  #unsettled: string[] = [];
  #isStopping = false;

  constructor(
    private readonly library: string,
    topology: Topology,
    database: Database,
    private readonly random: Random,
  ) {
    // The relay has a route to Redis of its own, so that either relay can be cut off alone.
    const job = (role: Role, index: number): OutboxJob => ({
      library,
      index,
      target: topology.target(role),
      database: database.applications.url,
    });
    const staying = RESIDENTS.map(({ name }) => name);
    this.#pool = database.pool;
    this.writers = new Writers(library, database.writers.url, staying, random.fork(-1));
    this.relay = new Service('relay', job('publisher', 0), () => {}, __dirname);
    this.servers = new Servers([job('subscriber', 0), job('subscriber', 1)], random.fork(-2), __dirname);
  }

  get services() {
    return [this.relay, ...this.servers.services];
  }

  /** The clients that are running. */
  get clients() {
    return [...this.residents, ...this.visitors.filter(({ end }) => !end), ...this.viewers];
  }

  async deploy(): Promise<void> {
    await this.#pool.query(TABLES);
    await this.writers.outbox.migrate();
    await Promise.all(this.services.map((service) => service.start()));
    const way = { library: this.library, chooseServer: this.servers.choose };
    for (const { project, transport, name } of RESIDENTS) {
      this.residents.push(new Member(way, transport, name, project));
      const board = { project, offset: 2 * project };
      for (const takesPatches of [true, false])
        this.viewers.push(new Viewer(way, transport, takesPatches, board, this.viewers.length));
    }
    await until(() => this.residents.every(({ isReady }) => isReady), 'the residents to subscribe', STALL_MS);
    if ((await this.flow(now())) === Infinity) await this.redeploy();
    for (let index = 0; index < VISITORS; index++) void this.#visit(this.random.fork(index));
  }

  /**
   * Stops the writes, since a later one would repair a stale board or wake a relay that slept through a commit.
   * Gives the milliseconds from `since` until every client agrees with the database, or `Infinity`.
   */
  async flow(since: number): Promise<number> {
    await this.writers.pause();
    for (;;) {
      // The pool may still hold a connection to a PostgreSQL that was killed.
      this.#unsettled = await this.#findUnsettled().catch((error: unknown) => [String(error)]);
      if (this.#unsettled.length === 0) return now() - since;
      if (this.services.some(({ crashes }) => crashes.length > 0) || now() > since + STALL_MS)
        return Infinity;
      await sleep(POLL_MS);
    }
  }

  async redeploy(): Promise<never> {
    throw new Error(
      ['The clients never came to agree with the database:', ...this.#unsettled].join('\n      '),
    );
  }

  /** Takes the ledger's word for which transactions from this id on have committed. */
  async readLedger(from = 0): Promise<void> {
    const sql = 'SELECT transaction FROM ledger WHERE transaction >= $1';
    const { rows } = await this.#pool.query<{ transaction: number }>(sql, [from]);
    const committed = new Set(rows.map(({ transaction }) => transaction));
    for (const transaction of this.writers.transactions.slice(from))
      transaction.committedBy = committed.has(transaction.id)
        ? (transaction.committedBy ?? now())
        : undefined;
  }

  async stop(): Promise<void> {
    this.#isStopping = true;
    await Promise.all([this.writers.stop(), this.relay.kill(), this.servers.stop()]);
    for (const client of [...this.residents, ...this.visitors, ...this.viewers]) client.close();
  }

  async #findUnsettled(): Promise<string[]> {
    const { transactions } = this.writers;
    const burstStart = this.writers.firstOfBurst;
    await this.readLedger(burstStart);
    const recent = transactions.slice(burstStart);
    const unsettled = this.residents.flatMap((member) =>
      member.end ? `${member.name} ended` : (missedBy(member, recent)[0]?.text ?? []),
    );
    for (const visitor of this.visitors)
      if (!visitor.end && removedBy(visitor, transactions) < Infinity)
        unsettled.push(`${visitor.name} was removed, and is still subscribed`);
    if (unsettled.length > 0) return unsettled;

    for (const viewer of this.viewers) {
      const fresh = viewer.expect(await findBoard(this.#pool, viewer.board));
      if (!isDeepStrictEqual(viewer.latest, fresh))
        unsettled.push(`${viewer.name} shows ${JSON.stringify(viewer.latest)}, not ${JSON.stringify(fresh)}`);
    }
    return unsettled;
  }

  async #visit(random: Random): Promise<void> {
    const way = { library: this.library, chooseServer: this.servers.choose };
    while (!this.#isStopping) {
      const name = `visitor ${this.visitors.length}`;
      const visitor = new Member(way, random.pick(TRANSPORTS), name, random.pick(PROJECTS));
      this.visitors.push(visitor);
      // A short stay makes the removal race the subscription and its first check.
      await sleep(random.between(0, 2) === 0 ? random.between(0, 20) : random.between(20, 800));
      this.writers.leaving.add(name);
      while (!visitor.end && !this.#isStopping) await sleep(POLL_MS);
    }
  }
}
