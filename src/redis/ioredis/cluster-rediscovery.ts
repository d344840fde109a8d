import { noop } from '../../util/promises';
import { now } from '../../util/timers';
import type { ClusterClient } from '../client';
import { addressesOf, reconnectCluster } from './cluster-nodes';

const SEARCH_INTERVAL_MS = 1000;
const PROBE_OPTIONS = {
  lazyConnect: true,
  enableReadyCheck: false,
  shardedSubscribers: false,
  clusterRetryStrategy: null,
};

/**
 * Finds a Cluster whose nodes all have new addresses. A `Cluster` client asks only the nodes that it knows, and goes
 * back to its start-up nodes only when it reconnects. The application may be using it too, so a temporary copy looks
 * first, and the client is made to reconnect only if the start-up nodes lead somewhere new.
 */
export class ClusterRediscovery {
  private probeClient: ClusterClient | undefined;
  private lastSearch = -Infinity;

  constructor(private readonly cluster: ClusterClient) {}

  /** Starts a search, unless one ran a moment ago. Call it when no known node has answered. */
  search(): void {
    const { cluster } = this;
    if (this.probeClient || cluster.status !== 'ready' || now() - this.lastSearch < SEARCH_INTERVAL_MS)
      return;
    this.lastSearch = now();
    const copyable = cluster as unknown as { duplicate(nodes: [], options: object): ClusterClient };
    const probeClient = (this.probeClient = copyable.duplicate([], PROBE_OPTIONS));
    const finish = (): void => {
      if (this.probeClient !== probeClient) return;
      const known = addressesOf(cluster, 'all');
      const moved = [...addressesOf(probeClient, 'master')].some((address) => !known.has(address));
      this.stop();
      if (moved && cluster.status === 'ready') reconnectCluster(cluster);
    };
    probeClient.on('error', noop);
    probeClient.connect().then(finish, finish);
  }

  /** Ends the search that is under way, if any. */
  stop(): void {
    if (this.probeClient?.status !== 'end') this.probeClient?.disconnect?.();
    this.probeClient = undefined;
  }
}
