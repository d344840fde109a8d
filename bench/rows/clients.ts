import { fromRedisPubSub, on, type Open, ours } from '../engines';
import type { Row } from '../harness/row';
import { stream } from '../workloads/stream';

/** This package on a client of node-redis 6 with its default options. */
const onNodeRedis: Open = async (socket) => {
  const { RedisPubSub, withFilter } = await import('graphql-redis-pubsub');
  const { createClient } = await import('redis');
  return fromRedisPubSub(
    new RedisPubSub({ publisher: await createClient({ socket }).connect() }),
    withFilter,
  );
};

function againstIoredis(inFlight: number): Pick<Row, 'baseline' | 'must' | 'contenders'> {
  const workload = stream({ iterators: 1, inFlight });
  return {
    baseline: 'ioredis',
    must: 0.8,
    contenders: { ours: on(onNodeRedis, workload), ioredis: on(ours, workload) },
  };
}

/** The engine on node-redis, against the engine on ioredis. */
export const clientRows: Row[] = [
  {
    name: 'node-redis-burst',
    title: 'on node-redis, 100 publishes in flight',
    unit: 'messages/s',
    ...againstIoredis(100),
  },
  {
    name: 'node-redis-round-trip',
    title: 'on node-redis, one message at a time',
    unit: 'round trips/s',
    ...againstIoredis(1),
  },
];
