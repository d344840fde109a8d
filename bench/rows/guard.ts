import { fromRedisPubSub, on, type Open, ours } from '../engines';
import type { Row } from '../harness/row';
import type { Message } from '../workloads/message';
import { revocationDelay } from '../workloads/revoke';
import { stream } from '../workloads/stream';

const HOUR_MS = 3_600_000;

/** Our engine, on which every iterator has tags, a check and an expiry. */
const guarded: Open = async (connection) => {
  const { RedisPubSub, withFilter } = await import('graphql-redis-pubsub');
  const pubsub = new RedisPubSub<Record<string, Message>>({ connection });
  let users = 0;
  return {
    ...(await fromRedisPubSub(pubsub, withFilter)),
    iterate: (topic) =>
      pubsub.asyncIterator(topic).guard({
        tags: [`user:${++users}`, 'everyone'],
        check: async () => true,
        expiresAt: Date.now() + HOUR_MS,
      }),
  };
};

const fanOut = stream({ iterators: 1000, inFlight: 10, perIterator: true });

/** What a guard costs while nothing happens, and how soon a revocation takes effect. */
export const guardRows: Row[] = [
  {
    name: 'guard-fan-out',
    title: 'one topic, 1,000 iterators with a guard each, against none',
    unit: 'deliveries/s',
    baseline: 'unguarded',
    must: 0.9,
    contenders: { ours: on(guarded, fanOut), unguarded: on(ours, fanOut) },
  },
  {
    name: 'guard-revoke',
    title: 'from `revoke` to the end in another process, among 100,000 guarded subscriptions against 1,000',
    unit: 'µs',
    lowerIsBetter: true,
    baseline: '1,000 subscriptions',
    must: 0.5,
    contenders: { ours: revocationDelay(100_000), '1,000 subscriptions': revocationDelay(1000) },
  },
];
