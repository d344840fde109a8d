import { listen } from '../../util/listen';
import { noop } from '../../util/promises';
import { startInterval, stopTimer, type Timer } from '../../util/timers';
import type { IoredisCluster } from './client';

/**
 * Makes a `Cluster` connect again if its ready check takes longer than `limitMs`. The client sends that check to a
 * random node and waits for the answer without a limit, so one frozen node could keep it from ever becoming ready.
 * Returns a function that stops watching.
 */
export function watchReadyCheck(cluster: IoredisCluster, limitMs: number): () => void {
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

/**
 * Makes a `Cluster` connect again, which it does by itself once its last connection to a node has ended.
 *
 * Its own `disconnect(true)` isn't safe. That starts the next attempt while connections of the last one are still
 * closing, and a late reply or a late end of one of those can leave the client disconnected for good.
 */
function reconnectCluster(cluster: IoredisCluster): void {
  for (const node of cluster.nodes('all')) {
    // A client that is waiting to retry doesn't end when it is disconnected, but one that is connecting does.
    if (node.status === 'reconnecting') node.connect().catch(noop);
    node.disconnect?.();
  }
}
