import { setImmediate, setTimeout } from 'node:timers/promises';
import type { Engine } from '../engines';
import { message } from './message';

/**
 * Resolves once the iterators already started on a topic are live. Not every library can say so, but
 * all subscribe in order: when a later subscription gets a message, the earlier ones are in place.
 */
export async function subscribed(engine: Engine, topic: string): Promise<void> {
  await setImmediate();
  // The braces keep the probe on the topic's own shard in a Cluster.
  const probeTopic = `{${topic}}.probe`;
  const probe = engine.iterate(probeTopic);
  const heard = probe.next();
  do await engine.publish(probeTopic, message(0));
  while (!(await Promise.race([heard, setTimeout(5)])));
  await probe.return?.();
}

/** Ends iterators, as clients that leave do. */
export function endAll(iterators: AsyncIterator<unknown>[]): Promise<unknown> {
  return Promise.all(iterators.map((iterator) => iterator.return!()));
}
