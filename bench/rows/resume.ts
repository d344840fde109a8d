import { fromRedisPubSub, on, type Open } from '../engines';
import type { Row } from '../harness/row';
import { resumingCrowd } from '../real/crowd';
import { resultsPerCpuSecond } from '../real/sockets';
import { resuming, shared } from '../servers';

const durable: Open = async (connection) => {
  const { RedisPubSub, withFilter } = await import('graphql-redis-pubsub');
  return fromRedisPubSub(new RedisPubSub({ connection, durable: { topics: true } }), withFilter);
};

/** What it costs that clients can resume, and what it costs when they do. */
export const resumeRows: Row[] = [
  {
    name: 'resume-results',
    title: '1,000 WebSocket clients with 5 subscriptions each on durable topics, with resume on, against off',
    unit: 'results per second of server CPU',
    baseline: 'off',
    must: 0.8,
    rounds: 3,
    contenders: {
      ours: on(durable, resultsPerCpuSecond(resuming, { durable: true, resume: true })),
      off: on(durable, resultsPerCpuSecond(shared, { durable: true })),
    },
  },
  {
    name: 'resume-crowd',
    title: '5,000 clients resuming at once, 100 events behind on one topic, beside 500 clients',
    unit: 'ms',
    lowerIsBetter: true,
    rounds: 3,
    timeout: 60_000,
    contenders: {
      ours: on(durable, resumingCrowd(resuming, { clients: 5000, events: 100 })),
      '500 clients': on(durable, resumingCrowd(resuming, { clients: 500, events: 100 })),
    },
  },
];
