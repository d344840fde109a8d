import { fromRedisPubSub, incumbent, on, type Open } from '../engines';
import type { Row } from '../harness/row';
import type { Message } from '../workloads/message';
import { stream } from '../workloads/stream';

/** Our engine, on which each subscriber picks its room with `where`. */
const indexed: Open = async (connection) => {
  const { RedisPubSub, where, withFilter } = await import('graphql-redis-pubsub');
  const pubsub = new RedisPubSub<Record<string, Message>>({ connection });
  return {
    ...(await fromRedisPubSub(pubsub, withFilter)),
    iterateRoom: (topic, room) => pubsub.asyncIterator(topic, { filter: where({ room }) }),
  };
};

const oneMatchAmong = (iterators: number, inFlight = 10) => stream({ iterators, inFlight, filtered: true });

/** What an event costs when it is for one subscriber among many on its topic. */
export const whereRows: Row[] = [
  {
    name: 'where',
    title: '10,000 subscribers of which `where` matches one, against `withFilter`',
    unit: 'events/s',
    must: 1000,
    aim: 2500,
    contenders: {
      ours: on(indexed, oneMatchAmong(10_000)),
      incumbent: on(incumbent, oneMatchAmong(10_000)),
    },
  },
  {
    // With 10 in flight our side mostly waits for round trips. More can slow the incumbent, so it runs both ways.
    name: 'where-busy',
    title: '`where` with 10,000 subscribers and 100 publishes in flight',
    unit: 'events/s',
    rounds: 3,
    contenders: {
      ours: on(indexed, oneMatchAmong(10_000, 100)),
      incumbent: on(incumbent, oneMatchAmong(10_000, 100)),
      'incumbent, 10 in flight': on(incumbent, oneMatchAmong(10_000)),
    },
  },
  {
    name: 'where-flat',
    title: '`where` with 100,000 subscribers against 1,000',
    unit: 'events/s',
    baseline: '1,000 subscribers',
    rounds: 3,
    contenders: {
      ours: on(indexed, oneMatchAmong(100_000)),
      '1,000 subscribers': on(indexed, oneMatchAmong(1000)),
    },
  },
];
