import { noop } from '../../util/promises';
import { now } from '../../util/timers';
import type { ClusterClient } from '../client';

const SEARCH_INTERVAL_MS = 1000;
const PROBE_OPTIONS = {
  lazyConnect: true,
  enableReadyCheck: false,
  shardedSubscribers: false,
  clusterRetryStrategy: null,
};

/** The addresses of the first `count` nodes of every shard, which begins with its master. */
export function addressesOf(cluster: ClusterClient, count: number): Set<string> {
  const found = new Set<string>();
  // The slots of one range share an array.
  for (const shard of new Set(cluster.slots)) shard?.slice(0, count).forEach((node) => found.add(node));
  return found;
}

/**
 * Finds a Cluster whose nodes all have new addresses. A `Cluster` client asks only the nodes that it knows, and goes
 * back to its start-up nodes only when it reconnects. The application may be using it too, so a temporary copy looks
 * first, and the client is made to reconnect only if the start-up nodes lead somewhere new.
 */
export class ClusterRediscovery {
  private probeClient: ClusterClient | undefined;
  private lastSearch = -Infinity;

  constructor(private readonly cluster: ClusterClient) {}

  /** Call when no known node has answered. */
  search(): void {
    const { cluster } = this;
    if (this.probeClient || cluster.status !== 'ready' || now() - this.lastSearch < SEARCH_INTERVAL_MS)
      return;
    this.lastSearch = now();
    const copyable = cluster as unknown as { duplicate(nodes: [], options: object): ClusterClient };
    const probeClient = (this.probeClient = copyable.duplicate([], PROBE_OPTIONS));
    const finish = (): void => {
      if (this.probeClient !== probeClient) return;
      const known = addressesOf(cluster, Infinity);
      const moved = [...addressesOf(probeClient, 1)].some((address) => !known.has(address));
      this.stop();
      if (moved && cluster.status === 'ready') cluster.disconnect?.(true);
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
