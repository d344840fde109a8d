import { type HealthProblem, PROBE_TTL_MS } from '../../core/health';
import { Outgoing } from '../../core/outgoing';
import { randomTag } from '../../durable/position';
import { Batch, type HistoryContext } from './appender';
import { READ } from './scripts';

/**
 * Stores a message with the script that publishes use, and reads it back. The history is a new one, which expires
 * in seconds, in the slot of the topic `near`.
 */
export function probeHistory(store: HistoryContext, near: string, withId = false): Promise<HealthProblem[]> {
  const topic = `${near}:${randomTag()}`;
  const names = store.namesOf(topic);
  const message = new Outgoing(topic, '', 0, Infinity);
  if (withId) message.id = 'health';
  const policy = { ...store.policy, ttl: PROBE_TTL_MS, dedupeWindow: PROBE_TTL_MS };
  const batch = new Batch({ ...store, policy }, names, 'writer:health', 1, 0, [message]);
  const key = names.log;
  const readArgs = [randomTag(), String(PROBE_TTL_MS), '0-0'];
  return store.prober.attempt(async (trip) => {
    await trip.run({ key, command: () => batch.command() }, store.writes);
    await trip.run({ key, command: () => READ.call([key, names.state], readArgs) });
  });
}
