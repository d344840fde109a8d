import { randomUUID } from 'node:crypto';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { fromRedisPubSub, incumbent, on, type Open, ours } from '../engines';
import type { Row } from '../harness/row';
import { quiet, replay } from '../workloads/history';
import { joinStall } from '../workloads/join-stall';
import { stream } from '../workloads/stream';

/** An engine on which every topic is durable. With `ids`, each publish has an id of its own. */
function durableWith({ replicas = 0, ids = false }): Open {
  return async (connection) => {
    const { RedisPubSub, withFilter } = await import('graphql-redis-pubsub');
    const pubsub = new RedisPubSub({ connection, durable: { topics: true, replicas } });
    const engine = await fromRedisPubSub(pubsub, withFilter);
    if (ids) engine.publish = (topic, message) => pubsub.publish(topic, message, { id: randomUUID() });
    return engine;
  };
}

/** Starts a Redis that the row has to itself, and its replicas. */
async function startPrimary(replicaCount: number) {
  const primary = await startRedis();
  const { host, port } = primary;
  const args = ['--replicaof', host, `${port}`];
  const replicas = await Promise.all(Array.from({ length: replicaCount }, () => startRedis({ args })));
  for (const replica of replicas)
    await until(async () =>
      (await replica.call<string>('INFO', 'replication')).includes('master_link_status:up'),
    );
  return {
    servers: { host, port },
    stop: () => Promise.all([primary, ...replicas].map((each) => each.stop())),
  };
}

const durable = durableWith({});
const burst = stream({ iterators: 1, inFlight: 1000 });
const single = stream({ iterators: 1, inFlight: 100 });
const fanOut = stream({ iterators: 1000, inFlight: 10, perIterator: true });

/** What durability costs. */
export const durableRows: Row[] = [
  {
    name: 'durable-throughput',
    title: 'one durable topic, 100 publishes in flight, against a lossy one',
    unit: 'messages/s',
    must: 0.8,
    aim: 1.5,
    contenders: { ours: on(durable, single), incumbent: on(incumbent, single) },
  },
  {
    name: 'durable-fan-out',
    title: 'one durable topic, 1,000 iterators',
    unit: 'deliveries/s',
    baseline: 'plain',
    must: 0.7,
    aim: 0.95,
    contenders: { ours: on(durable, fanOut), plain: on(ours, fanOut) },
  },
  {
    name: 'durable-id',
    title: 'one durable topic, 1,000 publishes in flight, each with a UUID as its id, against none',
    unit: 'messages/s',
    baseline: 'without',
    must: 0.6,
    start: () => startPrimary(0),
    contenders: { ours: on(durableWith({ ids: true }), burst), without: on(durable, burst) },
  },
  {
    name: 'durable-replicas',
    title: 'one durable topic, 1,000 publishes in flight, waiting for its replica, against not waiting',
    unit: 'messages/s',
    baseline: 'without',
    must: 0.5,
    start: () => startPrimary(1),
    contenders: { ours: on(durableWith({ replicas: 1 }), burst), without: on(durable, burst) },
  },
  ...[10_000, 100_000].map((length) => ({
    name: `durable-replay-${length}`,
    title: `replay of ${length.toLocaleString('en')} entries`,
    unit: 'messages/s',
    rounds: 3,
    contenders: { ours: replay(length) },
  })),
  ...[10_000, 100_000].map((count) => ({
    name: count === 10_000 ? 'durable-quiet' : `durable-quiet-${count}`,
    title: `${count.toLocaleString('en')} subscribed durable topics, none published to`,
    unit: '% of a core in Node',
    lowerIsBetter: true,
    rounds: 1,
    timeout: 60_000,
    contenders: { ours: quiet(count) },
  })),
  {
    name: 'durable-join-stall',
    title: 'longest stall while one socket subscribes to 20,000 durable topics',
    unit: 'ms',
    lowerIsBetter: true,
    rounds: 3,
    timeout: 60_000,
    contenders: { ours: joinStall(20_000) },
  },
];
