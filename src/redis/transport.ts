import { ConnectionHealth } from '../core/connection-health';
import type { Role } from '../core/events';
import type { HealthProblem } from '../core/health';
import type { Hub } from '../core/hub';
import type { Outgoing } from '../core/outgoing';
import type { Route } from '../core/route';
import type { Transport } from '../core/transport';
import { DurableTopics } from '../durable/durable-topics';
import { type DurableOptions, type DurablePolicy, readDurableRules } from '../durable/options';
import { logPolicy } from '../durable/topic-log';
import { type AsyncContext, withoutContext } from '../util/async-context';
import { callSafely } from '../util/promises';
import { adaptClient } from './adapter';
import {
  assignClients,
  type AssignedClient,
  type ClientOptions,
  releaseSubscriber,
} from './client-assignment';
import { CLOSE_TIMEOUT_MS } from './connection';
import type { HistoryContext } from './history/appender';
import { RedisHistory } from './history/history';
import { createHistoryNamer, type HistoryNames } from './history/names';
import { RedisLog } from './history/topic-log';
import { Prober } from './probes';
import { Publisher } from './publisher';
import { ReplicaWaiter } from './replica-waiter';
import { RequestRunner } from './requests';
import { RedisScriptRunner } from './script-runner';
import { Subscriber } from './subscriber';
import { subscribeInContext } from './subscription-batch';
import { poolFactory } from './pool/factory';
import type { RedisPoolSettings } from './pool/single-server';
import { type PoolFactory, quietHealth } from './pool/pool';

/** The options of `RedisPubSub` that concern Redis. */
interface TransportOptions extends ClientOptions {
  prefix?: string;
  sharded?: boolean;
  durable?: DurableOptions | readonly DurableOptions[];
  connectionListener?: (error: Error) => unknown;
}

/** Carries an engine's messages over Redis, with a publisher and a subscriber that each have their own client. */
export class RedisTransport implements Transport {
  readonly clients: Record<Role, AssignedClient>;
  readonly durable: DurableTopics | undefined;
  readonly createLog: Transport['createLog'];
  readonly storage: RedisScriptRunner | undefined;
  readonly mayReorderTopics: boolean;
  readonly prober: Prober;
  readonly namesOf: (topic: string) => HistoryNames;
  /**
   * For each role, a function that returns the caller's async context if instrumentation watches that role's
   * commands.
   */
  private readonly callerContext: Record<Role, () => AsyncContext | undefined>;
  private readonly health: ConnectionHealth[] = [];
  private readonly detachers: (() => void)[] = [];
  private readonly publisher: Publisher;
  private readonly subscriber: Subscriber;
  /** By the number of replicas that they wait for. */
  private readonly replicatedWriters = new Map<number, RequestRunner>();
  private readonly poolSettings: RedisPoolSettings;
  private readonly contextFor: (policy: DurablePolicy) => HistoryContext;

  constructor(
    private readonly hub: Hub,
    private readonly options: TransportOptions,
  ) {
    const naming = { prefix: (options.prefix ?? '').toWellFormed(), sharded: options.sharded === true };
    this.poolSettings = {
      heartbeat: hub.limits.heartbeat,
      sharded: naming.sharded,
      supplied: false,
      engine: { hub },
    };
    const rules = readDurableRules(options.durable);
    if (rules.some(({ replicas }) => replicas > 0)) checkCanWait(options);
    this.clients = withoutContext(assignClients, options);
    const { adapter } = this.clients.publisher;
    this.callerContext = {
      publisher: adapter.contextCapturer(naming.sharded ? 'spublish' : 'publish'),
      subscriber: this.clients.subscriber.adapter.contextCapturer(
        naming.sharded ? 'ssubscribe' : 'subscribe',
      ),
    };
    this.publisher = new Publisher(hub.publishes, this.setUpRole('publisher'), naming);
    this.subscriber = new Subscriber(hub, this.setUpRole('subscriber'), naming);
    this.namesOf = createHistoryNamer(naming, adapter.keyspace);
    const { sharded } = naming;
    const usesClusterBus = adapter.slots !== undefined;
    this.mayReorderTopics = usesClusterBus;
    for (const replicas of new Set(rules.map((rule) => rule.replicas)))
      if (replicas > 0) this.replicatedWriters.set(replicas, this.createReplicatedWriter(replicas));
    const prober = (this.prober = new Prober(hub, this.publisher.requests, naming, adapter.slots));
    hub.health.watch('plain topics', () => prober.onEachMaster((topic) => prober.echo(topic)));
    this.contextFor = (policy) => ({
      hub,
      policy,
      prober,
      sharded,
      usesClusterBus,
      requests: this.publisher.requests,
      writes: this.replicatedWriters.get(policy.replicas) ?? this.publisher.requests,
      namesOf: this.namesOf,
      callerContext: this.callerContext.publisher,
    });
    const createHistory = (rule: DurablePolicy): RedisHistory => {
      const history = new RedisHistory(this.contextFor(rule));
      hub.health.watch('durable topics', () => history.probe());
      return history;
    };
    if (rules.length > 0) this.durable = new DurableTopics(hub, rules, createHistory);
    // A mock or a custom client may not run scripts, and has no connection whose loss would call for a history.
    if (adapter.hasConnection) {
      this.createLog = (retention) =>
        new RedisLog(this.contextFor(logPolicy(retention, this.durable?.policy)));
      this.storage = new RedisScriptRunner(this.publisher.requests, prober, naming, adapter.keyspace);
    }
  }

  get connected(): boolean {
    return this.health.every(({ connected }) => connected);
  }

  subscribe(route: Route): void {
    const context = this.callerContext.subscriber();
    if (context) subscribeInContext(route, context);
    this.subscriber.subscribe(route, route.feed && this.namesOf(route.topic).markers);
  }

  unsubscribe(route: Route): void {
    this.subscriber.unsubscribe(route);
  }

  publish(message: Outgoing): void {
    message.context = this.callerContext.publisher();
    this.publisher.publish(message);
  }

  /** Tries a history on every master, though the engine itself may keep none. */
  probeHistory(withId: boolean): Promise<HealthProblem[]> {
    const policy = this.durable?.policy ?? readDurableRules({ topics: [] })[0]!;
    return new RedisHistory(this.contextFor(policy)).probe(withId);
  }

  async close(): Promise<void> {
    const { publisher, subscriber } = this.clients;
    await this.storage?.finish();
    await this.subscriber.close(subscriber.keep);
    this.publisher.close();
    for (const writer of this.replicatedWriters.values()) writer.close();
    for (const detach of this.detachers) detach();
    publisher.adapter.release();
    subscriber.adapter.release();
    releaseSubscriber(subscriber.adapter.client);
    const ours = [publisher, subscriber].filter(({ keep }) => !keep).map(({ adapter }) => adapter);
    await Promise.all([...new Set(ours)].map((adapter) => adapter.quit(CLOSE_TIMEOUT_MS)));
  }

  /**
   * WAIT blocks its connection, so the writes that must reach replicas have connections of their own, where they delay
   * no plain topic, no read and none of the application's commands.
   */
  private createReplicatedWriter(replicas: number): RequestRunner {
    const { adapter } = this.clients.publisher;
    // The publisher reaches the same servers and reports the same outages.
    const health = quietHealth((error) => (this.hub.publishes.lastError = error));
    const createPool = poolFactory(adapter, this.poolSettings, health, { separate: true });
    return new RequestRunner(createPool, new ReplicaWaiter(replicas, this.poolSettings.heartbeat));
  }

  /** Sets up one role's connection events, and returns a function that wraps its client in a driver and a pool. */
  private setUpRole(role: Role): PoolFactory {
    const { hub, options } = this;
    const { adapter, supplied } = this.clients[role];
    // An application that supplies both clients listens to them itself, as with graphql-redis-subscriptions.
    const listener = options.publisher && options.subscriber ? undefined : options.connectionListener;
    // An adapter that fills both roles reports the connections of both.
    if (
      listener &&
      (role === 'publisher' || adapter.sharesConnection || adapter !== this.clients.publisher.adapter)
    ) {
      const notify = (...error: Error[]): void =>
        callSafely(
          () => listener(...(error as [Error])),
          (thrown) => hub.reporter.error(thrown),
        );
      this.detachers.push(adapter.watch({ connect: () => notify(), error: notify }));
    }
    const health = new ConnectionHealth(hub, role, listener != null);
    this.health.push(health);
    return poolFactory(
      adapter,
      { ...this.poolSettings, supplied: supplied && adapter.sharesConnection },
      health,
    );
  }
}

/** Throws if the supplied client is a mock or a custom one, which has no connection on which to wait for replicas. */
function checkCanWait(options: ClientOptions): void {
  const role = options.publisher == null ? 'subscriber' : 'publisher';
  if (options[role] != null && !adaptClient(role, options[role]).hasConnection)
    throw new TypeError(
      'durable.replicas needs a Redis or Cluster of ioredis or iovalkey, or a client of node-redis',
    );
}
