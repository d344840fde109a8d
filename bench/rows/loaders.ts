import { incumbent, on, ours } from '../engines';
import type { Row } from '../harness/row';
import { perEvent, perSubscriber } from '../loaders/authors';
import { freshAuthors, longRun } from '../loaders/workloads';
import { shared, stock } from '../servers';

function contenders(figure: 'rate' | 'queries'): Row['contenders'] {
  const options = { subscribers: 1000, figure };
  return {
    ours: on(ours, freshAuthors(stock, perEvent, options)),
    incumbent: on(incumbent, freshAuthors(stock, perSubscriber, options)),
    'shared execution': on(ours, freshAuthors(shared, perEvent, options)),
  };
}

/** `createLoaders`, against the incumbent with a DataLoader for each subscriber whose cache is off. */
export const loadersRows: Row[] = [
  {
    name: 'loaders-queries',
    title: '1,000 subscribers with 10 operations, each loading a row from Postgres',
    unit: 'queries per event',
    lowerIsBetter: true,
    must: 100,
    rounds: 3,
    contenders: contenders('queries'),
  },
  {
    name: 'loaders-events',
    title: '1,000 subscribers with 10 operations, each loading a row from Postgres',
    unit: 'events/s',
    must: 3,
    rounds: 3,
    contenders: contenders('rate'),
  },
  {
    name: 'loaders-heap',
    title: '100,000 events to 3 subscribers, every other one through `share`',
    unit: 'MB of heap at the end',
    lowerIsBetter: true,
    rounds: 1,
    timeout: 180_000,
    contenders: { ours: on(ours, longRun({ subscribers: 3, events: 100_000 })) },
  },
];
