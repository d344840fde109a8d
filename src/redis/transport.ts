import { ConnectionHealth } from '../core/connection-health';
import type { Role } from '../core/events';
import type { Hub } from '../core/hub';
import type { Outgoing } from '../core/outgoing';
import type { Route } from '../core/route';
import type { Transport } from '../core/transport';
import { DurableTopics } from '../durable/durable-topics';
import { type DurableOptions, readDurablePolicy } from '../durable/options';
import { type AsyncContext, withoutContext } from '../util/async-context';
import { listen } from '../util/listen';
import { callSafely } from '../util/promises';
import type { Client, ClusterClient } from './client';
import {
  assignClients,
  type AssignedClient,
  type ClientOptions,
  releaseSubscriber,
} from './client-assignment';
import { CLOSE_TIMEOUT_MS } from './connection';
import { sanitize } from './errors';
import { RedisHistory } from './history/history';
import { createHistoryNamer, type HistoryNames } from './history/names';
import { RedisRevocationLog } from './history/revocation-log';
import { IoredisClusterDriver } from './ioredis/cluster-driver';
import { IoredisCopyDriver } from './ioredis/copy-driver';
import { IoredisDriver } from './ioredis/driver';
import { contextCapturer } from './ioredis/instrumentation';
import { isIoredis } from './ioredis/internals';
import { keyspaceOf } from './ioredis/keyspace';
import { quit } from './ioredis/shutdown';
import { Publisher } from './publisher';
import { ReplicatedWriter } from './replicated-writer';
import { RedisScriptRunner } from './script-runner';
import { Subscriber } from './subscriber';
import { subscribeInContext } from './subscription-batch';
import { ClusterTopology } from './topology/cluster';
import { SingleServerTopology } from './topology/single-server';
import type { TopologyFactory } from './topology/topology';

/** The options of `RedisPubSub` that concern Redis. */
export interface TransportOptions extends ClientOptions {
  prefix?: string;
  sharded?: boolean;
  durable?: DurableOptions;
  connectionListener?: (error: Error) => unknown;
}

/** Carries an engine's messages over Redis, with a publisher and a subscriber that each have their own client. */
export class RedisTransport implements Transport {
  readonly clients: Record<Role, AssignedClient>;
  readonly durable: DurableTopics | undefined;
  readonly revocationLog: RedisRevocationLog | undefined;
  readonly storage: RedisScriptRunner | undefined;
  private readonly namesOf: (topic: string) => HistoryNames;
  /**
   * For each role, a function that returns the caller's async context if instrumentation watches that role's
   * commands.
   */
  private readonly callerContext: Record<Role, () => AsyncContext | undefined>;
  private readonly health: ConnectionHealth[] = [];
  private readonly detachers: (() => void)[] = [];
  private readonly publisher: Publisher;
  private readonly subscriber: Subscriber;
  private readonly replicatedWriter: ReplicatedWriter | undefined;

  constructor(
    private readonly hub: Hub,
    private readonly options: TransportOptions,
  ) {
    const naming = { prefix: (options.prefix ?? '').toWellFormed(), sharded: options.sharded === true };
    const policy = readDurablePolicy(options.durable);
    if (policy?.replicas) checkCanWait(options.publisher ?? options.subscriber);
    this.clients = withoutContext(assignClients, options);
    this.callerContext = {
      publisher: contextCapturer(this.clients.publisher.client, naming.sharded ? 'spublish' : 'publish'),
      subscriber: contextCapturer(
        this.clients.subscriber.client,
        naming.sharded ? 'ssubscribe' : 'subscribe',
      ),
    };
    this.publisher = new Publisher(hub.outbox, this.topologyFactory('publisher'), naming);
    this.subscriber = new Subscriber(hub, this.topologyFactory('subscriber'), naming);
    this.namesOf = createHistoryNamer(naming, keyspaceOf(this.clients.publisher.client));
    const { sharded } = naming;
    const usesClusterBus = this.clients.publisher.client.isCluster === true;
    const replicas = policy?.replicas ?? 0;
    if (replicas > 0) this.replicatedWriter = this.createReplicatedWriter(replicas);
    const store = {
      hub,
      sharded,
      usesClusterBus,
      requests: this.publisher.requests,
      writes: (this.replicatedWriter ?? this.publisher).requests,
      namesOf: this.namesOf,
      callerContext: this.callerContext.publisher,
    };
    if (policy) this.durable = new DurableTopics(hub, policy, new RedisHistory({ ...store, policy }));
    // A mock or a custom client may not run scripts, and has no connection whose loss would call for a history.
    if (usesClusterBus || isIoredis(this.clients.publisher.client)) {
      this.revocationLog = new RedisRevocationLog(store, replicas);
      this.storage = new RedisScriptRunner(store.requests, naming, keyspaceOf(this.clients.publisher.client));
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

  async close(): Promise<void> {
    const { publisher, subscriber } = this.clients;
    await this.storage?.finish();
    await this.subscriber.close(subscriber.keep);
    this.publisher.close();
    this.replicatedWriter?.close();
    for (const detach of this.detachers) detach();
    releaseSubscriber(subscriber.client);
    const ours = [publisher, subscriber].filter(({ keep }) => !keep).map(({ client }) => client);
    await Promise.all([...new Set(ours)].map((client) => quit(client, CLOSE_TIMEOUT_MS)));
  }

  private createReplicatedWriter(replicas: number): ReplicatedWriter {
    const { client } = this.clients.publisher;
    const { heartbeat } = this.hub.limits;
    return new ReplicatedWriter(this.hub, replicas, (health, observer) => {
      if (client.isCluster) {
        const settings = { heartbeat, sharded: this.options.sharded === true };
        return new ClusterTopology(
          new IoredisClusterDriver(client as ClusterClient),
          settings,
          health,
          observer,
        );
      }
      const driver = new IoredisCopyDriver(client);
      this.detachers.push(() => driver.disconnect());
      return new SingleServerTopology(driver, false, heartbeat, health, observer);
    });
  }

  /** Sets up one role's connection events, and returns a function that wraps its client in a driver and a topology. */
  private topologyFactory(role: Role): TopologyFactory {
    const { hub, options } = this;
    const { client, supplied } = this.clients[role];
    // An application that supplies both clients listens to them itself, as with graphql-redis-subscriptions.
    const listener = options.publisher && options.subscriber ? undefined : options.connectionListener;
    if (listener) {
      const notify = (...error: Error[]): void =>
        callSafely(
          () => listener(...(error as [Error])),
          (thrown) => hub.reporter.error(thrown),
        );
      const detach = listen(client, {
        connect: () => notify(),
        error: (error: unknown) => notify(sanitize(error)),
      });
      this.detachers.push(detach);
    }
    const { heartbeat } = hub.limits;
    const health = new ConnectionHealth(hub, role, listener != null);
    this.health.push(health);
    return (observer) =>
      client.isCluster
        ? new ClusterTopology(
            new IoredisClusterDriver(client as ClusterClient),
            { heartbeat, sharded: options.sharded === true },
            health,
            observer,
          )
        : new SingleServerTopology(new IoredisDriver(client), supplied, heartbeat, health, observer);
  }
}

/** Throws if the supplied client is a mock or a custom one, which has no connection on which to wait for replicas. */
function checkCanWait(supplied: unknown): void {
  const client = supplied as Client | null | undefined;
  if (client != null && !client.isCluster && !isIoredis(client))
    throw new TypeError('durable.replicas needs a Redis or Cluster of ioredis or iovalkey');
}
