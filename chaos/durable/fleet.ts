import { setTimeout as sleep } from 'node:timers/promises';
import { Application } from '../application';
import type { Survivor } from '../burst';
import { now } from '../history';
import type { Role } from '../topologies/network';
import type { Topology } from '../topologies/topology';
import type { ClientChoice } from '../worker';
import { TAGS } from '../workload';
import type { Part } from './workload';

/** What the topics' names begin with. */
export const NAMESPACE = 'durable';

const POLL_MS = 20;
const START_TIMEOUT_MS = 15_000;
const PUBLISHERS: Part[] = [{ from: 0 }, { from: 1 }];
/** The slow reader shares its process's subscriptions. The resuming one is alone, so each visit subscribes anew. */
const SUBSCRIBERS: Part[] = [
  { readers: { steady: 'steady' } },
  { readers: { neighbour: 'steady', slow: 'slow' } },
  { readers: { resuming: 'resuming' } },
];

/** The processes that publish and read durable topics on one topology. */
export class Fleet implements Survivor {
  readonly recoveries: number[] = [];
  readonly publishers: Application[];
  readonly subscribers: Application[];
  #stalled: string[] = [];

  constructor(library: string, topology: Topology, { wrapped, nodeRedis }: ClientChoice) {
    const start = (role: Role, part: Part) =>
      new Application({
        role,
        part,
        library,
        wrapped,
        nodeRedis,
        namespace: NAMESPACE,
        target: topology.target(role),
      });
    this.publishers = PUBLISHERS.map((part) => start('publisher', part));
    this.subscribers = SUBSCRIBERS.map((part) => start('subscriber', part));
  }

  get all(): Application[] {
    return [...this.publishers, ...this.subscribers];
  }

  get readers() {
    return this.subscribers.flatMap(({ job, history }) =>
      Object.keys(job.part!.readers!).map((name) => ({ name, history })),
    );
  }

  async deploy(): Promise<void> {
    await Promise.all(this.subscribers.map((subscriber) => subscriber.ask('start')));
    await Promise.all(this.publishers.map((publisher) => publisher.ask('start')));
    if ((await this.flow(now(), START_TIMEOUT_MS)) === Infinity) throw new Error('No messages flowed');
  }

  /** The milliseconds from `since` until every publisher and reader has a newer message on every topic, or `Infinity`. */
  async flow(since: number, patience: number): Promise<number> {
    for (;;) {
      const times = [
        ...this.publishers.map(({ history }) => history.flowedAt('confirmed', since, TAGS.length)),
        ...this.readers.map(({ name, history }) => history.flowedAt('delivered', since, TAGS.length, name)),
      ];
      if (times.every((time) => time !== undefined)) return Math.max(...times) - since;
      if (this.all.some(({ crash }) => crash) || now() > since + patience) {
        const names = [
          ...PUBLISHERS.map(({ from }) => `publisher ${from}`),
          ...this.readers.map(({ name, history }) => {
            const older = history.of('delivered').filter(({ reader, at }) => reader === name && at > since);
            return `${name}, which got ${older.length} messages meanwhile`;
          }),
        ];
        this.#stalled = names.filter((_, i) => times[i] === undefined);
        return Infinity;
      }
      await sleep(POLL_MS);
    }
  }

  /** A new process would have no place to go on from, so a crash or a stall ends the run. */
  async redeploy(): Promise<never> {
    throw new Error(`Messages stopped flowing for: ${this.#stalled.join(', ')}`);
  }
}
