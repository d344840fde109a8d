import { fromRedisPubSub, incumbent, on, type Open, ours } from '../engines';
import type { Row } from '../harness/row';
import { quiet, replay } from '../workloads/history';
import { joinStall } from '../workloads/join-stall';
import { stream } from '../workloads/stream';

const durable: Open = async (connection) => {
  const { RedisPubSub, withFilter } = await import('graphql-redis-pubsub');
  return fromRedisPubSub(new RedisPubSub({ connection, durable: { topics: true } }), withFilter);
};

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
