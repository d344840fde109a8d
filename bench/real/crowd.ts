import { Redis } from 'ioredis';
import type { Workload } from '../engines';
import type { Load } from '../servers';
import { onSockets } from '../sockets/rig';

const WARM_UP_CLIENTS = 200;

/** The time from when connected clients ask to resume until each has had all the events that it missed, in ms. */
export function resumingCrowd(
  load: Load,
  { clients, events }: { clients: number; events: number },
): Workload {
  return onSockets(load, async (rig, { servers, warmUp }) => {
    const redis = new Redis(servers);
    try {
      await rig.ask('gatherCrowd', { clients: warmUp ? WARM_UP_CLIENTS : clients, events });
      const before = await scriptCalls(redis);
      const value = await rig.ask('resumeCrowd', {});
      return { value, extras: { 'Redis reads': (await scriptCalls(redis)) - before } };
    } finally {
      redis.disconnect();
    }
  });
}

/** Each read of a history is one call of a script. Nothing else calls one while nobody publishes. */
async function scriptCalls(redis: Redis): Promise<number> {
  const counts = (await redis.info('commandstats')).matchAll(/^cmdstat_eval\w*:calls=(\d+)/gm);
  return [...counts].reduce((sum, [, calls]) => sum + Number(calls), 0);
}
