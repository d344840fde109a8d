import { type AsyncContext, captureContext, withoutContext } from '../../util/async-context';
import { noop } from '../../util/promises';
import type { ClientAdapter } from '../client-adapter';
import type { Driver, Keyspace } from '../driver';
import { SlotTable } from '../pool/slot-table';
import {
  type AnyClient,
  classOf,
  type ClusterOptions,
  credentialsIn,
  type GroupOptions,
  type SentinelOptions,
  type ServerClient,
  type SuppliedClient,
  withoutUrl,
} from './client';
import { NodeRedisClusterDriver } from './cluster-driver';
import { type Dialer, NodeRedisDriver } from './driver';
import { isWatched } from './instrumentation';
import { checkQueue, optionsOf, showsPrimaryClient } from './internals';
import { Lifetime, quit } from './lifetime';
import { SentinelDialer } from './sentinel-dialer';
import { ServerDialer } from './server-dialer';

/** What finds the servers of each kind of client. */
type Servers = ServerDialer | SentinelDialer | NodeRedisClusterDriver;

interface ClientWatcher {
  connect(): void;
  error(error: Error): void;
}

/**
 * Adapts a client of node-redis 5 or 6. Every driver has connections of its own, made with the client's class and
 * options. The client's own connection won't do: it can't be replaced when it is dead or leads to a replica, it
 * restores subscriptions and sends queued commands by its own rules, and connecting it would make the application's
 * own `connect()` throw.
 */
export class NodeRedisAdapter implements ClientAdapter {
  readonly hasConnection = true;
  readonly sharesConnection = false;
  readonly client: AnyClient;
  readonly slots: SlotTable | undefined;
  readonly usesSentinels: boolean;
  readonly keyspace: Keyspace;
  private readonly servers: Servers;
  private readonly lifetime: Lifetime;
  private readonly drivers: Driver[] = [];
  private readonly watchers = new Set<ClientWatcher>();
  private readonly notifier = {
    connect: () => this.watchers.forEach((watcher) => watcher.connect()),
    error: (error: Error) => this.watchers.forEach((watcher) => watcher.error(error)),
  };

  constructor(private readonly supplied: SuppliedClient) {
    const { client, kind } = supplied;
    this.client = client;
    this.usesSentinels = kind === 'sentinel';
    this.lifetime = new Lifetime(supplied);
    const options = kind === 'server' ? ((client as ServerClient).options ?? {}) : optionsOf(client);
    const servers = (this.servers = withoutContext(() => serversOf(supplied, options, this.lifetime)));
    if (servers instanceof NodeRedisClusterDriver) this.slots = new SlotTable(servers);
    this.slots?.observers.add({
      changed: this.notifier.connect,
      error: this.notifier.error,
      nodeError: noop,
    });
    this.keyspace = {
      db: servers.database,
      keyPrefix: (options as GroupOptions | undefined)?.keyPrefix?.toString() ?? '',
    };
  }

  get isOpen(): boolean {
    return this.client.isOpen;
  }

  get isUnopened(): boolean {
    return this.lifetime.state === 'unopened';
  }

  createDriver(): Driver {
    const driver = this.createSeparateDriver();
    driver.listen(this.notifier);
    return driver;
  }

  createSeparateDriver(): NodeRedisDriver {
    const driver = new NodeRedisDriver(this.servers as Dialer, this.lifetime);
    this.drivers.push(driver);
    return driver;
  }

  contextCapturer(): () => AsyncContext | undefined {
    const { servers } = this;
    return () => (!servers.Client || isWatched(servers.Client) ? captureContext() : undefined);
  }

  watch(watcher: ClientWatcher): () => void {
    this.watchers.add(watcher);
    return () => void this.watchers.delete(watcher);
  }

  release(): void {
    for (const driver of this.drivers.splice(0)) driver.disconnect();
    this.lifetime.stop();
    this.slots?.close();
    if ('close' in this.servers) this.servers.close();
  }

  quit(timeoutMs: number): Promise<void> {
    return quit(this.supplied, timeoutMs);
  }
}

function serversOf(
  { client, kind }: SuppliedClient,
  options: object | undefined,
  lifetime: Lifetime,
): Servers {
  if (kind === 'server') {
    checkQueue(client as ServerClient);
    const Client = classOf(client);
    return new ServerDialer(Client, withoutUrl(Client, { ...options }), () => credentialsIn({ ...options }));
  }
  if (kind === 'cluster' && options)
    return new NodeRedisClusterDriver(client, options as ClusterOptions, lifetime);
  if (kind === 'sentinel' && showsPrimaryClient(client))
    return new SentinelDialer(client, options as SentinelOptions | undefined);
  throw new TypeError(`This version of node-redis doesn't show how its ${kind} client connects. Use 5 or 6`);
}
