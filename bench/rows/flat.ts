import { on, ours, type Workload } from '../engines';
import type { Row } from '../harness/row';
import { churn } from '../workloads/churn';
import { idle } from '../workloads/idle';
import { stream } from '../workloads/stream';

function flat(name: string, title: string, unit: string, size: number, at: (size: number) => Workload): Row {
  return {
    name: `flat-${name}`,
    title: `ten times the size: ${title}`,
    unit,
    baseline: 'usual size',
    rounds: 3,
    contenders: { ours: on(ours, at(size * 10)), 'usual size': on(ours, at(size)) },
  };
}

/** Compares our engine with itself at two sizes. A ratio near 1 means a constant cost per message or subscriber. */
export const flatRows: Row[] = [
  flat('throughput', '1,000 publishes in flight', 'messages/s', 100, (inFlight) =>
    stream({ iterators: 1, inFlight }),
  ),
  flat('fan-out', '10,000 iterators', 'deliveries/s', 1000, (iterators) =>
    stream({ iterators, inFlight: 10, perIterator: true }),
  ),
  flat('filter', '10,000 `withFilter` subscribers', 'filter calls/s', 1000, (iterators) =>
    stream({ iterators, inFlight: 10, filtered: true, perIterator: true }),
  ),
  flat('churn', '5,000 topics at a time', 'pairs/s', 500, churn),
  { ...flat('idle', '500,000 idle iterators', 'iterators per MB of heap', 50_000, idle), rounds: 1 },
];
