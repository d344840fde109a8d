import { setImmediate } from 'node:timers/promises';
import type { Workload } from '../engines';
import { endAll, subscribed } from './iterators';
import { check, message, type Message } from './message';

const TOPIC = 'idle';

/** Iterators per MB of heap, each with a pending `next()` on one topic. All must get a message afterwards. */
export function idle(size: number): Workload<unknown> {
  return async (engine, { warmUp }) => {
    const length = warmUp ? size / 10 : size;
    // This is allocated before the first reading, so that only the library's memory counts.
    const iterators = Array.from<AsyncIterator<Message>>({ length });
    const pending = Array.from<Promise<IteratorResult<Message>>>({ length });
    await subscribed(engine, TOPIC);

    const before = await heapUsed();
    for (let index = 0; index < length; index++) {
      iterators[index] = engine.iterate(TOPIC);
      pending[index] = iterators[index]!.next();
    }
    await subscribed(engine, TOPIC);
    const bytesEach = ((await heapUsed()) - before) / length;

    await engine.publish(TOPIC, message(1));
    for (const result of pending) check((await result).value, 1);
    await endAll(iterators);
    return { value: 1e6 / bytesEach, extras: { 'bytes each': bytesEach } };
  };
}

/** The live heap. A second collection takes what the first one only finalised. */
export async function heapUsed(): Promise<number> {
  for (let pass = 0; pass < 2; pass++) {
    await setImmediate();
    gc!();
  }
  return process.memoryUsage().heapUsed;
}
