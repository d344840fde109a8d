import { startPostgres } from '../../devkit/postgres';
import { startRedis } from '../../devkit/redis-server';
import type { Row } from '../harness/row';
import { commitToClient } from '../outbox/latency';
import { eventsPerSecond, ourRelay, rowByRow, type Stores } from '../outbox/relay';

/** PostgreSQL waits for the disk at each commit, as it does by default. */
async function start() {
  const [redis, postgres] = await Promise.all([startRedis(), startPostgres({ fsync: true })]);
  return {
    servers: { redis: { host: redis.host, port: redis.port }, database: postgres.url },
    stop: () => Promise.all([redis.stop(), postgres.stop()]),
  };
}

/** How fast the outbox carries a backlog, and how soon it carries one commit. */
export const outboxRows: Row<Stores>[] = [
  {
    name: 'outbox-relay',
    title: 'a backlog from PostgreSQL to a subscriber, against a relay that goes row by row',
    unit: 'events/s',
    baseline: 'row by row',
    must: 10,
    aim: 30,
    rounds: 3,
    start,
    // Each backlog takes its relay about a second.
    contenders: {
      ours: eventsPerSecond(ourRelay, 20_000),
      'row by row': eventsPerSecond(rowByRow, 500),
      'row by row, not waiting for the disk': eventsPerSecond(rowByRow, 1000, '-c synchronous_commit=off'),
    },
  },
  ...(['subscription', 'live query'] as const).map((operation) => ({
    name: `outbox-commit-${operation.replace(' ', '-')}`,
    title: `from COMMIT to a client of the other server, by ${operation}`,
    unit: 'ms',
    lowerIsBetter: true,
    rounds: 1,
    timeout: 60_000,
    start,
    contenders: { ours: commitToClient(operation) },
  })),
];
