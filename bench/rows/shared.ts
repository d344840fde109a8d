import { incumbent, on, ours, type Workload } from '../engines';
import type { Row } from '../harness/row';
import { type Load, shared, stock } from '../servers';
import { besideStalled, manySockets, perCpuSecond } from '../sockets/workloads';
import { execution } from '../workloads/execution';

/** The same workload on this package and on the stock stack. */
export function onBoth(workload: (load: Load) => Workload): Row['contenders'] {
  return { ours: on(ours, workload(shared)), incumbent: on(incumbent, workload(stock)) };
}

/** Shared execution, against the incumbent with the stock `subscribe` and `useServer`. */
export const sharedRows: Row[] = [
  {
    name: 'shared-one-scope',
    title: '1,000 subscribers, the same operation of six fields',
    unit: 'results/s',
    must: 25,
    aim: 100,
    contenders: onBoth((load) => execution(load, { subscribers: 1000, scopes: 1 })),
  },
  {
    name: 'shared-own-scopes',
    title: '1,000 subscribers, each in a scope of its own',
    unit: 'results/s',
    must: 0.95,
    aim: 1.2,
    contenders: onBoth((load) => execution(load, { subscribers: 1000, scopes: 1000 })),
  },
  {
    name: 'shared-sockets',
    title: '500 WebSocket clients in another process, 10 events at a time',
    unit: 'results per second of server CPU',
    must: 5,
    aim: 12,
    contenders: onBoth((load) => perCpuSecond(load, 500)),
  },
  {
    name: 'shared-crowd',
    title: '10,000 WebSocket clients, one event a second',
    unit: 'ms from publish to client, median',
    lowerIsBetter: true,
    rounds: 3,
    timeout: 90_000,
    contenders: onBoth((load) => manySockets(load, 10_000)),
  },
  {
    name: 'shared-stalled',
    title: '100 WebSocket clients beside one that has stopped reading, 50 events a second',
    unit: 'ms from publish to client, median',
    lowerIsBetter: true,
    rounds: 3,
    contenders: onBoth((load) => besideStalled(load, 100)),
  },
];
