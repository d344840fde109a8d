import type { Row } from '../harness/row';
import { invalidationDelay } from '../live/invalidation';
import { bareSockets, liveQueryStore, ourLive } from '../live/servers';
import { bytesPerUpdate, updatesPerCpuSecond } from '../live/updates';

const LIST = '500 sockets on one live list of 20 issues, one row changing';

/** What a live query costs when its data changes, and when other data does. */
export const liveRows: Row[] = [
  {
    name: 'live-updates',
    title: LIST,
    unit: 'updates per second of server CPU',
    baseline: 'live query store',
    must: 20,
    aim: 40,
    rounds: 3,
    timeout: 60_000,
    contenders: {
      ours: updatesPerCpuSecond(ourLive),
      'ours with patches': updatesPerCpuSecond(ourLive, { patches: true }),
      'live query store': updatesPerCpuSecond(liveQueryStore),
      'bare sockets': updatesPerCpuSecond(bareSockets),
    },
  },
  {
    name: 'live-database',
    title: `${LIST}, read from PostgreSQL`,
    unit: 'updates per second of server CPU',
    baseline: 'live query store',
    rounds: 3,
    timeout: 60_000,
    contenders: {
      ours: updatesPerCpuSecond(ourLive, { database: true }),
      'live query store': updatesPerCpuSecond(liveQueryStore, { database: true }),
    },
  },
  {
    name: 'live-bytes',
    title: `${LIST}, with patches against whole results`,
    unit: 'bytes per update',
    lowerIsBetter: true,
    baseline: 'whole results',
    must: 10,
    rounds: 1,
    timeout: 60_000,
    contenders: {
      ours: bytesPerUpdate(ourLive, { patches: true }),
      'whole results': bytesPerUpdate(ourLive, { patches: false }),
    },
  },
  {
    name: 'live-flat',
    title: 'from `invalidate` to the result of one live query, among 100,000 against 1,000',
    unit: 'µs',
    lowerIsBetter: true,
    baseline: '1,000 queries',
    must: 0.5,
    timeout: 120_000,
    contenders: { ours: invalidationDelay(100_000), '1,000 queries': invalidationDelay(1000) },
  },
];
