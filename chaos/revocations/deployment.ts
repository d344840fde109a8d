import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Survivor } from '../burst';
import { now } from '../history';
import { Service } from '../resume/service';
import type { Random } from '../schedule';
import type { Topology } from '../topologies/topology';
import { isCovered, type Subscription } from './checker';
import {
  type Observation,
  type Order,
  type Plan,
  type ServerJob,
  type ServerReport,
  STYLES,
  TOPICS,
} from './workload';

const POLL_MS = 20;
const STALL_MS = 30_000;
/** How many subscriptions are on their way to being revoked at a time. */
const VISITORS = 24;
/** How long a visitor waits for its revoked subscription to end before it starts the next. */
const VISITOR_PATIENCE_MS = 500;
/** How long the last revoked subscriptions get to end. */
const DRAIN_MS = 10_000;

/** Two servers, and the database that their checks read. It keeps starting and revoking subscriptions on both. */
export class Deployment implements Survivor {
  readonly recoveries: number[] = [];
  readonly subscriptions = new Map<string, Subscription>();
  readonly servers: Service<ServerReport>[];
  /** Subscriptions that are never revoked. One that ends is replaced. */
  readonly #residents: Subscription[] = [];
  #loops: Promise<void>[] = [];
  #isStopping = false;

  /** The servers' sockets are made in `socketFolder`. */
  constructor(
    library: string,
    socketFolder: string,
    topology: Topology,
    private readonly random: Random,
  ) {
    // Each server has its own relays, so that either can be cut off alone.
    this.servers = (['publisher', 'subscriber'] as const).map((relays, index) => {
      const socketPath = join(socketFolder, `${index}.sock`);
      const job: ServerJob = { library, index, target: topology.target(relays), socketPath };
      const onReport = ({ observations }: ServerReport) => observations.forEach((seen) => this.#record(seen));
      return new Service<ServerReport>('server', job, onReport, __dirname);
    });
  }

  async deploy(): Promise<void> {
    await Promise.all(this.servers.map((server) => server.start()));
    for (const server of [0, 1])
      for (const topic of TOPICS.slice(0, 2))
        for (const checkMs of [undefined, 5]) this.#loops.push(this.#reside(server, topic, checkMs));
    if ((await this.flow(now())) === Infinity) await this.redeploy();
    for (let index = 0; index < VISITORS; index++) this.#loops.push(this.#visit(this.random.fork(index)));
  }

  /** The milliseconds from `since` until every resident has a newer event, or `Infinity`. */
  async flow(since: number): Promise<number> {
    const hasFlowed = () => this.#residents.every(({ newestEvent }) => newestEvent > since);
    return (await this.#waitFor(hasFlowed, STALL_MS)) ? now() - since : Infinity;
  }

  async redeploy(): Promise<never> {
    throw new Error('Events stopped flowing to subscriptions that were never revoked');
  }

  /** Starts no more subscriptions, and gives the revoked ones time to end. */
  async drain(): Promise<void> {
    this.#isStopping = true;
    await Promise.all(this.#loops);
    const isOver = (subscription: Subscription) => subscription.end || !isCovered(subscription);
    await this.#waitFor(() => [...this.subscriptions.values()].every(isOver), DRAIN_MS);
  }

  async stop(): Promise<void> {
    this.#isStopping = true;
    await Promise.all(this.servers.map((server) => server.kill()));
  }

  async #reside(server: number, topic: string, checkMs: number | undefined): Promise<void> {
    const index = this.#residents.length;
    while (!this.#isStopping) {
      const resident = (this.#residents[index] = this.#subscribe(server, {
        topic,
        style: 'steady',
        checkMs,
      }));
      while (!resident.end && !this.#isStopping) await sleep(POLL_MS);
    }
  }

  async #visit(random: Random): Promise<void> {
    while (!this.#isStopping) {
      const style = random.pick(STYLES);
      const topic = random.pick(style === 'cursor' ? TOPICS.slice(1) : TOPICS);
      const checkMs = random.pick([undefined, undefined, 0, random.between(1, 150)]);
      const subscription = this.#subscribe(random.between(0, 1), { topic, style, checkMs });
      const { id, server } = subscription;
      // A short life makes the revocation race the subscription and its first check.
      await sleep(random.between(0, 2) === 0 ? random.between(0, 20) : random.between(20, 1500));
      subscription.removedAt = now();
      this.#send(random.between(0, 1), { type: 'revoke', id });
      await this.#waitFor(() => subscription.revocation !== undefined, STALL_MS);
      await this.#waitFor(() => subscription.end !== undefined, VISITOR_PATIENCE_MS);
      if (!isCovered(subscription)) this.#send(server, { type: 'leave', id });
    }
  }

  #subscribe(server: number, rest: Omit<Plan, 'id'>): Subscription {
    const plan = { id: `${this.random.seed}/${this.subscriptions.size}`, ...rest };
    const subscription: Subscription = { ...plan, server, checks: 0, events: [], newestEvent: -Infinity };
    this.subscriptions.set(plan.id, subscription);
    this.#send(server, { type: 'subscribe', ...plan });
    return subscription;
  }

  #record(seen: Observation): void {
    const subscription = this.subscriptions.get(seen.id)!;
    if (seen.type === 'ready') subscription.readyAt = seen.at;
    else if (seen.type === 'ended') subscription.end = seen;
    else if (seen.type === 'revoked') subscription.revocation = seen;
    else if (seen.type === 'event') {
      subscription.events.push(seen.sentAt);
      subscription.newestEvent = Math.max(subscription.newestEvent, seen.sentAt);
    } else {
      subscription.checks++;
      const hasAccess = subscription.removedAt === undefined;
      this.#send(subscription.server, { type: 'answer', question: seen.question, hasAccess });
    }
  }

  #send(server: number, order: Order): void {
    this.servers[server]!.send(order);
  }

  /** Resolves to false if the time runs out, or a server has crashed. */
  async #waitFor(condition: () => boolean, ms: number): Promise<boolean> {
    for (const deadline = now() + ms; !condition(); await sleep(POLL_MS))
      if (now() > deadline || this.servers.some(({ crashes }) => crashes.length > 0)) return false;
    return true;
  }
}
