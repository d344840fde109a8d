import { incumbent, on, ours } from '../engines';
import type { Row } from '../harness/row';
import { floor } from '../real/floor';
import type { HttpFormat } from '../real/http-client';
import { ownResults } from '../real/own-results';
import { joinsPerCpuSecond, resultsPerCpuSecond, socketsPerMegabyte } from '../real/sockets';
import { byField, compiled, shared, stock, unconfigured, unshared } from '../servers';
import { execution } from '../workloads/execution';
import { onBoth } from './shared';

const SOCKETS = '1,000 WebSocket clients with 5 subscriptions of 25 fields each';

/** The two rows of one format. graphql-sse has no multipart, so the peer always serves server-sent events. */
function httpRows(http: HttpFormat, streams: string): Row[] {
  const contenders = (workload: typeof resultsPerCpuSecond) => ({
    ours: on(ours, workload(shared, { http })),
    incumbent: on(incumbent, workload(stock, { http: 'sse' })),
  });
  return [
    {
      name: `${http}-results`,
      title: `5,000 ${streams} of 25 fields each, one event at a time`,
      unit: 'results per second of server CPU',
      must: 5,
      aim: 6,
      rounds: 3,
      contenders: contenders(resultsPerCpuSecond),
    },
    {
      name: `${http}-memory`,
      title: `5,000 ${streams} of 25 fields each, idle`,
      unit: 'streams per MB of heap',
      must: 2,
      aim: 4,
      rounds: 3,
      contenders: contenders(socketsPerMegabyte),
    },
  ];
}

/** Traffic like an application's: large operations, events that come one at a time, and results that differ by user. */
export const realRows: Row[] = [
  {
    name: 'real-results',
    title: `${SOCKETS}, one event at a time`,
    unit: 'results per second of server CPU',
    must: 7,
    aim: 8.5,
    rounds: 3,
    contenders: { ...onBoth(resultsPerCpuSecond), floor: on(ours, resultsPerCpuSecond(floor)) },
  },
  {
    name: 'real-viewer',
    title: `${SOCKETS}, and one field that is each user's own`,
    unit: 'results per second of server CPU',
    must: 5.5,
    aim: 8,
    rounds: 3,
    contenders: {
      ours: on(ours, resultsPerCpuSecond(byField, { viewer: true })),
      incumbent: on(incumbent, resultsPerCpuSecond(stock, { viewer: true })),
      floor: on(ours, resultsPerCpuSecond(floor, { viewer: true })),
    },
  },
  {
    name: 'real-database',
    title: `${SOCKETS}, one field that is each user's own, and a common one that costs a query`,
    unit: 'results per second of server CPU',
    rounds: 1,
    timeout: 90_000,
    contenders: {
      ours: on(ours, resultsPerCpuSecond(byField, { viewer: true, database: true })),
      incumbent: on(incumbent, resultsPerCpuSecond(stock, { viewer: true, database: true })),
    },
  },
  {
    name: 'real-deflate',
    title: `${SOCKETS}, one event at a time, with perMessageDeflate`,
    unit: 'results per second of server CPU',
    must: 8,
    aim: 12,
    rounds: 3,
    timeout: 60_000,
    contenders: onBoth((load) => resultsPerCpuSecond(load, { deflate: true })),
  },
  {
    name: 'real-defaults',
    title: `${SOCKETS}, one event at a time, with no option of useServer`,
    unit: 'results per second of server CPU',
    must: 1.3,
    aim: 1.6,
    rounds: 3,
    contenders: {
      ours: on(ours, resultsPerCpuSecond(unconfigured)),
      incumbent: on(incumbent, resultsPerCpuSecond(stock)),
    },
  },
  {
    name: 'real-join',
    title: `${SOCKETS}, joining at once`,
    unit: 'sockets per second of server CPU',
    must: 5,
    aim: 7,
    rounds: 3,
    contenders: onBoth(joinsPerCpuSecond),
  },
  {
    name: 'real-memory',
    title: `${SOCKETS}, idle`,
    unit: 'sockets per MB of heap',
    must: 4,
    aim: 12,
    rounds: 3,
    contenders: onBoth(socketsPerMegabyte),
  },
  ...httpRows('sse', 'event streams'),
  ...httpRows('multipart', 'multipart responses'),
  {
    name: 'own-jit',
    title: '1,000 subscribers, each with a result of its own of 26 fields, with jitExecute',
    unit: 'results/s',
    must: 3,
    aim: 4,
    contenders: {
      ours: on(ours, ownResults(compiled, 1000)),
      incumbent: on(incumbent, ownResults(stock, 1000)),
    },
  },
  {
    // The operation is the small one, so that the cost of executing it hides as little overhead as possible.
    name: 'no-scope',
    title: "1,000 subscribers without a scope, against graphql's subscribe on the same engine",
    unit: 'results/s',
    baseline: 'graphql',
    must: 1,
    contenders: {
      ours: on(ours, execution(unshared, { subscribers: 1000, scopes: 1 })),
      graphql: on(ours, execution(stock, { subscribers: 1000, scopes: 1 })),
    },
  },
];
