import { listen } from '../../util/listen';
import { noop, within } from '../../util/promises';
import type { IoredisClient, IoredisCluster } from './client';
import type { ClusterDriver, ClusterEvents, Driver, Seed } from '../driver';
import { sanitize } from '../errors';
import { formatAddress, type HostAndPort, parseAddress } from '../pool/address';
import { QUERY_TIMEOUT_MS } from '../query';
import { credentialRenewer } from './credentials';
import { IoredisDriver } from './driver';
import { internalsOf } from './internals';
import { databaseOf } from './keyspace';
import { watchReadyCheck } from './ready-check-watchdog';

/** A connection to a node doesn't reconnect. If it fails, the pool replaces it, perhaps with another node. */
const NODE_OPTIONS = { lazyConnect: false, retryStrategy: null, readOnly: false, disconnectTimeout: 0 };

/** A search waits this long for the names of the start-up nodes. A later answer serves the next search. */
const LOOKUP_PATIENCE_MS = 1000;

/** Reaches the nodes of a `Cluster` of ioredis or iovalkey, with the options of that client. */
export class IoredisClusterDriver implements ClusterDriver {
  /** The Cluster's own clients for its nodes, as last seen. Our connections copy their options. */
  private nodeClients: IoredisClient[] = [];
  /** The options of the start-up nodes, with the addresses that their names had last. */
  private startupNodes: HostAndPort[] = [];
  private lookup: Promise<unknown> | undefined;
  /** After `disconnect()`, a Cluster's status goes back from 'end' to 'close' as its last socket closes. */
  private hasEnded = false;
  private isNeeded = false;
  private readonly renewCredentials: (nodes: IoredisClient[]) => void;

  constructor(private readonly cluster: IoredisCluster) {
    this.renewCredentials = credentialRenewer(cluster);
  }

  get queryTimeout(): number {
    return Math.max(this.cluster.options.slotsRefreshTimeout ?? 0, QUERY_TIMEOUT_MS);
  }

  /** If we began sooner, an application could finish its work and quit the Cluster during its ready check, and hang. */
  get ready(): boolean {
    return this.isNeeded && this.connected;
  }

  get connected(): boolean {
    return this.cluster.status === 'ready';
  }

  get ended(): boolean {
    const { status } = this.cluster;
    return status === 'end' || (this.hasEnded && status === 'close');
  }

  attach(events: ClusterEvents, silenceLimit: number | false): () => void {
    const stopWatching = silenceLimit ? watchReadyCheck(this.cluster, silenceLimit) : noop;
    const stopListening = listen(this.cluster, {
      ready: () => events.changed(),
      connecting: () => (this.hasEnded = false),
      end: () => {
        this.hasEnded = true;
        events.changed();
      },
      error: (error: unknown) => events.error(sanitize(error)),
      'node error': (error: unknown, address: unknown) =>
        events.nodeError(
          sanitize(error),
          typeof address === 'string'
            ? { ...this.cluster.nodes('all')[0]?.options, ...parseAddress(address) }
            : undefined,
        ),
    });
    return () => {
      stopListening();
      stopWatching();
    };
  }

  connectIfLazy(): void {
    this.isNeeded = true;
    if (this.cluster.status === 'wait') this.cluster.connect().catch(noop);
  }

  async *seeds(): AsyncIterable<Seed[]> {
    const lookup = (this.lookup ??= internalsOf(this.cluster).resolveStartupNodeHostnames!()
      .then((nodes) => (this.startupNodes = nodes), noop)
      .finally(() => (this.lookup = undefined)));
    yield this.currentNodeClients().map(nodeKeyOf);
    await within(LOOKUP_PATIENCE_MS, lookup);
    yield this.startupNodes.map(formatAddress);
  }

  translate(announced: string): string {
    const { natMap } = this.cluster.options;
    const mapped = typeof natMap === 'function' ? natMap(announced) : natMap?.[announced];
    return mapped ? formatAddress(mapped) : announced;
  }

  /** A start-up node may have a password of its own. A node without one borrows the options of the first node. */
  connectTo(address: string): Driver {
    const clients = this.currentNodeClients();
    const own = clients.find((node) => nodeKeyOf(node) === address && node.options?.password);
    // The Cluster forgets its client for a node when that connection ends.
    const given = own ? undefined : this.startupNodes.find((node) => formatAddress(node) === address);
    const options = { ...given, ...NODE_OPTIONS, ...parseAddress(address), db: databaseOf(this.cluster) };
    return new IoredisDriver((own ?? clients[0]!).duplicate(options));
  }

  private currentNodeClients(): IoredisClient[] {
    const nodes = this.connected ? this.cluster.nodes('all') : [];
    if (nodes.length > 0) this.nodeClients = nodes;
    this.renewCredentials(this.nodeClients);
    return this.nodeClients;
  }
}

function nodeKeyOf(node: IoredisClient): string {
  return formatAddress(node.options as HostAndPort);
}
