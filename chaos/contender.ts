import { setTimeout as sleep } from 'node:timers/promises';
import { Application } from './application';
import type { Survivor } from './burst';
import { type CacheVerdict, checkCache } from './cache/checker';
import { check, type Verdict } from './checker';
import { type Episode, type History, now } from './history';
import type { Role } from './topologies/network';
import type { Topology } from './topologies/topology';
import type { ClientChoice } from './worker';
import { TAGS } from './workload';

const POLL_MS = 20;
const START_TIMEOUT_MS = 15_000;
/** How long a message may be on its way when its subscriber is ended. */
const IN_FLIGHT_MS = 500;

/** One publisher and one subscriber, from their start until they are ended or replaced. */
interface Deployment extends Record<Role, Application> {
  namespace: string;
  cutoff: number;
}

/** One library under test on one topology. It is deployed anew after it has crashed or stalled. */
export class Contender implements Survivor {
  readonly crashes: string[] = [];
  /** For each burst, the milliseconds until messages flowed again. `Infinity` if it had to be restarted. */
  readonly recoveries: number[] = [];
  /** The last deployment's heaps in bytes: once warm, and after the last fault. */
  heaps = { publisher: { before: NaN, after: NaN }, subscriber: { before: NaN, after: NaN } };
  readonly #deployments: Deployment[] = [];

  constructor(
    readonly name: string,
    private readonly library: string,
    private readonly topology: Topology,
    private readonly clients: ClientChoice,
  ) {}

  get #current(): Deployment {
    return this.#deployments.at(-1)!;
  }

  get histories(): [Role, History][] {
    return this.#deployments.flatMap(({ publisher, subscriber }) =>
      [publisher, subscriber].map(({ job, history }): [Role, History] => [job.role, history]),
    );
  }

  async deploy(): Promise<void> {
    const { library, topology } = this;
    const { wrapped, nodeRedis } = this.clients;
    const cache = this.name === 'ours';
    const namespace = `${this.name}-${this.#deployments.length}`;
    const start = (role: Role) =>
      new Application({ role, library, namespace, cache, wrapped, nodeRedis, target: topology.target(role) });
    const [publisher, subscriber] = [start('publisher'), start('subscriber')];
    this.#deployments.push({ namespace, publisher, subscriber, cutoff: Infinity });
    await subscriber.ask('start');
    await publisher.ask('start');
    if ((await this.flow(now(), START_TIMEOUT_MS)) === Infinity) {
      throw new Error(
        `No messages flowed through ${this.name}. ${publisher.crash ?? subscriber.crash ?? ''}`,
      );
    }
    await this.#weigh('before');
  }

  /** The milliseconds from `since` until every topic has confirmed and delivered a newer message, or `Infinity`. */
  async flow(since: number, patience: number): Promise<number> {
    const { publisher, subscriber } = this.#current;
    for (;;) {
      // Deliveries alone prove too little: they go on while a publisher that gets no replies has yet to notice.
      const confirmed = publisher.history.flowedAt('confirmed', since, TAGS.length);
      const delivered = subscriber.history.flowedAt('delivered', since, TAGS.length);
      if (confirmed && delivered) return Math.max(confirmed, delivered) - since;
      if (publisher.crash || subscriber.crash || now() > since + patience) return Infinity;
      await sleep(POLL_MS);
    }
  }

  /** Does what an operator would about a process that has crashed or gone deaf. */
  async redeploy(): Promise<void> {
    await this.kill();
    await this.deploy();
  }

  /** Lets the last messages arrive, and weighs the heaps. */
  async finish(): Promise<void> {
    const { publisher, subscriber } = this.#current;
    await publisher.ask('stop');
    await subscriber.ask('stop');
    await sleep(IN_FLIGHT_MS);
    await this.#weigh('after');
  }

  async kill(): Promise<void> {
    const deployment = this.#deployments.at(-1);
    if (deployment?.cutoff !== Infinity) return;
    deployment.cutoff = now() - IN_FLIGHT_MS;
    for (const application of [deployment.publisher, deployment.subscriber]) {
      await application.kill();
      if (application.crash) this.crashes.push(application.crash);
    }
  }

  verdicts(episodes: Episode[]): Verdict[] {
    return this.#deployments.map(({ namespace, publisher, subscriber, cutoff }) =>
      check({
        publisher: publisher.history,
        subscriber: subscriber.history,
        episodes,
        cutoff,
        missedByNode: (message) => this.topology.witness?.missed(namespace, message) ?? false,
      }),
    );
  }

  cacheVerdicts(episodes: Episode[]): CacheVerdict[] {
    return this.#deployments.map(({ publisher, subscriber }) =>
      checkCache(publisher.history, subscriber.history, episodes),
    );
  }

  async #weigh(when: 'before' | 'after'): Promise<void> {
    for (const role of ['publisher', 'subscriber'] as const) {
      this.heaps[role][when] = await this.#current[role].ask('weigh');
    }
  }
}
