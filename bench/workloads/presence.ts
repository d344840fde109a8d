import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { until } from '../../devkit/until';
import type { Address, Contender } from '../harness/row';

/** The ttl is a fifth of the default, so that a few seconds cover many heartbeats. */
const IDLE_TTL_MS = 3000;
const IDLE_MS = 3000;
const ARRIVAL_MS = 1000;

/** Two servers, each with an engine and a presence. */
async function openServers(connection: Address, ttl?: number) {
  const { RedisPubSub } = await import('graphql-redis-pubsub');
  const { createPresence } = await import('graphql-redis-pubsub/presence');
  const engines = [new RedisPubSub({ connection }), new RedisPubSub({ connection })];
  const presences = engines.map((engine) => createPresence(engine, { ttl }));
  return {
    presenceFor: (index: number) => presences[index % presences.length]!,
    close: () => Promise.all(engines.map((engine) => engine.close({ endIterators: true }))),
  };
}

/** The commands that Redis runs per second, those within scripts included, while members do nothing. */
export function idleMembers(members: number, rooms: number): Contender {
  return async ({ servers: address, warmUp }) => {
    const servers = await openServers(address, IDLE_TTL_MS);
    const client = new Redis(address);
    const commands = async () =>
      Number(/total_commands_processed:(\d+)/.exec(await client.info('stats'))![1]);
    const roomOf = (id: number) => `idle:${Math.floor(id / (members / rooms))}`;
    await Promise.all(
      Array.from({ length: members }, (_, id) =>
        servers.presenceFor(id).watch(roomOf(id), { as: { id } }).ready(),
      ),
    );
    // After the last change, heartbeats compare each room's version once.
    await sleep(warmUp ? 0 : IDLE_TTL_MS / 2);

    const [before, start] = [await commands(), performance.now()];
    await sleep(warmUp ? 100 : IDLE_MS);
    const value = (((await commands()) - before - 1) * 1000) / (performance.now() - start);

    const count = await servers.presenceFor(0).count(roomOf(members - 1));
    if (count !== members / rooms) throw new Error(`A room has ${count} members after the idle time`);
    client.disconnect();
    await servers.close();
    return { value };
  };
}

/** The results per watcher, when members join one room evenly within a second, until each has seen them all. */
export function arrivingCrowd(size: number): Contender {
  return async ({ servers: address }) => {
    const servers = await openServers(address);
    let results = 0;
    let complete = 0;
    async function watch(id: number): Promise<void> {
      for await (const { members } of servers.presenceFor(id).watch('crowd', { as: { id } })) {
        results++;
        if (members.length === size) complete++;
      }
    }

    const watchers: Promise<void>[] = [];
    for (const start = performance.now(); watchers.length < size; await sleep(1)) {
      const due = Math.min(size, (size * (performance.now() - start)) / ARRIVAL_MS);
      while (watchers.length < due) watchers.push(watch(watchers.length));
    }
    await until(() => complete === size, 'every watcher to see the whole room');
    const sample = { value: results / size, extras: { results } };
    await servers.close();
    await Promise.all(watchers);
    return sample;
  };
}
