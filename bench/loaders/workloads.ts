import type { Workload } from '../engines';
import { type Load, stock } from '../servers';
import { heapUsed } from '../workloads/idle';
import { message } from '../workloads/message';
import { gather } from './audience';
import { type Authors, perEvent } from './authors';
import { type Database, openDatabase } from './database';

const AUTHOR = message(0).author.id;
const WARM_UP_MS = 1000;
const EVENTS_PER_WRITE = 100;
const MOST_GROWTH_MB = 3;

/** Events a second, or queries for each. The author's row changes before every event, and all must see that. */
export function freshAuthors(
  load: Load,
  makeAuthors: (database: Database) => Promise<Authors>,
  { subscribers, figure }: { subscribers: number; figure: 'rate' | 'queries' },
): Workload<unknown> {
  return async (engine, { duration }) => {
    const database = await openDatabase();
    const audience = await gather(engine, load, await makeAuthors(database), subscribers);
    let sent = 0;

    async function run(ms: number): Promise<{ rate: number; queries: number }> {
      const [start, sentBefore, readsBefore] = [performance.now(), sent, database.reads];
      do await audience.send(message(sent++), await database.countPost(AUTHOR));
      while (performance.now() - start < ms);
      const events = sent - sentBefore;
      return {
        rate: (events * 1000) / (performance.now() - start),
        queries: (database.reads - readsBefore) / events,
      };
    }

    if (figure === 'rate') await run(WARM_UP_MS);
    // This runs for twice the usual time, because one event can take a large part of a second.
    const { rate, queries } = await run(figure === 'rate' ? duration * 2 : duration);
    await audience.leave();
    return figure === 'rate' ? { value: rate, extras: { 'queries per event': queries } } : { value: queries };
  };
}

/** The live heap after the last event, in MB. Fails if it has grown since the first tenth of them. */
export function longRun(size: { subscribers: number; events: number }): Workload<unknown> {
  return async (engine, { warmUp }) => {
    const events = warmUp ? size.events / 50 : size.events;
    const database = await openDatabase();
    const authors = await perEvent(database);
    const audience = await gather(engine, stock, authors, size.subscribers);
    let author = await database.countPost(AUTHOR);
    let early = 0;

    for (let seq = 0; seq < events; seq++) {
      if (seq === events / 10) early = (await heapUsed()) / 1e6;
      if (seq % EVENTS_PER_WRITE === 0) author = await database.countPost(AUTHOR);
      await audience.send(seq % 2 === 0 ? message(seq) : authors.share(message(seq), author), author);
    }
    const late = (await heapUsed()) / 1e6;
    await audience.leave();

    // The warm-up's first reading comes before the bounded maps have filled.
    if (!warmUp && late - early > MOST_GROWTH_MB)
      throw new Error(`the heap grew from ${early} to ${late} MB`);
    return {
      value: late,
      extras: { 'MB after a tenth': early, 'queries per event': database.reads / events },
    };
  };
}
