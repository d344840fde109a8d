import { listen } from '../../util/listen';
import { startInterval, stopTimer, type Timer } from '../../util/timers';
import type { ClusterClient } from '../client';
import { reconnectCluster } from './cluster-nodes';

/**
 * Makes a `Cluster` connect again if its ready check takes longer than `limitMs`. The client sends that check to a
 * random node and waits for the answer without a limit, so one frozen node could keep it from ever becoming ready.
 * Returns a function that stops watching.
 */
export function watchReadyCheck(cluster: ClusterClient, limitMs: number): () => void {
  let timer: Timer | undefined;
  const stop = (): void => stopTimer(timer);
  const start = (): void => {
    stop();
    if (cluster.status !== 'connect') return;
    // The client may repeat its check on another node that is frozen too, so one attempt isn't always enough.
    timer = startInterval(
      () => (cluster.status === 'connect' ? reconnectCluster(cluster) : stop()),
      limitMs,
    ).unref();
  };
  const stopListening = listen(cluster, { connect: start, ready: stop, close: stop });
  start();
  return () => {
    stopListening();
    stop();
  };
}
