import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../../devkit/until';
import type { Survivor } from '../burst';
import { now } from '../history';
import type { Random } from '../schedule';
import type { Topology } from '../topologies/topology';
import { Browser, CLIENTS } from './browser';
import { Outbox } from './outbox';
import { Servers } from './servers';
import { type KindName, KINDS } from './workload';

const POLL_MS = 20;
/** A stall ends the run, so it must be certain. A recovery that is only late is reported, and the run goes on. */
const STALL_MS = 30_000;
const PAIR = [0, 1];

/** The whole path on one topology: two outboxes with their publishers, two GraphQL servers, and the clients. */
export class Deployment implements Survivor {
  readonly recoveries: number[] = [];
  readonly outboxes: Outbox[];
  /** One of each kind for each client, which keeps its subscription for the whole run. */
  readonly residents: Browser[];
  /** One of each kind, on the clients in turn, which a fault has subscribe anew. */
  readonly visitors: Browser[];
  readonly servers: Servers;
  #stalled: string[] = [];

  constructor(library: string, topology: Topology, random: Random) {
    this.outboxes = PAIR.map((index) => new Outbox({ library, index, target: topology.target('publisher') }));
    const jobs = PAIR.map((index) => ({ library, index, target: topology.target('subscriber') }));
    this.servers = new Servers(jobs, random);
    const chooseServer = this.servers.choose;
    const kinds = Object.keys(KINDS) as KindName[];
    this.residents = CLIENTS.flatMap((client) =>
      kinds.map((kind) => new Browser(library, kind, client, chooseServer)),
    );
    this.visitors = kinds.map(
      (kind, index) => new Browser(library, kind, CLIENTS[index % CLIENTS.length]!, chooseServer),
    );
  }

  get browsers(): Browser[] {
    return [...this.residents, ...this.visitors];
  }

  get services() {
    return [...this.servers.services, ...this.outboxes.map(({ publisher }) => publisher)];
  }

  async deploy(): Promise<void> {
    await Promise.all(this.services.map((service) => service.start()));
    for (const browser of this.browsers) browser.subscribe();
    for (const outbox of this.outboxes) outbox.startWriting();
    if ((await this.flow(now())) === Infinity) await this.redeploy();
  }

  /** The milliseconds from `since` until every outbox and client has a newer event on each topic, or `Infinity`. */
  async flow(since: number): Promise<number> {
    for (;;) {
      const progress = [
        ...this.outboxes.map((outbox, index) => ({ name: `publisher ${index}`, at: outbox.flowedAt(since) })),
        ...this.browsers.flatMap(({ kind, client, subscriptions }) => {
          const { history } = subscriptions.at(-1)!;
          const recent = history.slice(history.findLastIndex(({ at }) => at < since) + 1);
          return KINDS[kind].topics.map((topic) => ({
            name: `${client} with "${kind}" on topic ${topic}`,
            at: recent.find((seen) => seen.type === 'event' && seen.topic === topic && seen.sentAt > since)
              ?.at,
          }));
        }),
      ];
      this.#stalled = progress.filter(({ at }) => at === undefined).map(({ name }) => name);
      if (this.#stalled.length === 0) return Math.max(...progress.map(({ at }) => at!)) - since;
      if (this.services.some(({ crashes }) => crashes.length > 0) || now() > since + STALL_MS)
        return Infinity;
      await sleep(POLL_MS);
    }
  }

  /** Nobody restarts a user's browser, so a stall ends the run. */
  async redeploy(): Promise<never> {
    throw new Error(`Events stopped flowing for: ${this.#stalled.join(', ')}`);
  }

  /** Writes no more rows, and waits until all have been published. */
  async drain(): Promise<void> {
    for (const outbox of this.outboxes) outbox.stopWriting();
    await until(() => this.outboxes.every(({ isEmpty }) => isEmpty), 'the outboxes to empty');
  }

  async stop(): Promise<void> {
    for (const outbox of this.outboxes) outbox.stopWriting();
    for (const browser of this.browsers) browser.close();
    await Promise.all([this.servers.stop(), ...this.outboxes.map(({ publisher }) => publisher.kill())]);
  }
}
