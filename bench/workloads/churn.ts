import { setImmediate } from 'node:timers/promises';
import { Redis } from 'ioredis';
import type { Workload } from '../engines';
import { endAll } from './iterators';
import { check, message } from './message';

/** Measures how many iterators start and end per second, each on its own topic. Redis must see both steps. */
export function churn(atOnce: number): Workload {
  return async (engine, { servers, duration }) => {
    const observer = new Redis(servers);
    let pairs = 0;

    // The ping waits for the library to read its replies; the count shows that it skipped nothing.
    async function serverHas(channels: number): Promise<void> {
      do {
        await setImmediate();
        await engine.ping();
      } while (!(await observer.info('stats')).includes(`pubsub_channels:${channels}\r`));
    }

    async function cycle({ deliver }: { deliver: boolean }): Promise<void> {
      const topics = Array.from({ length: atOnce }, (_, index) => `churn.${pairs + index}`);
      const iterators = topics.map((topic) => engine.iterate(topic));
      const pending = iterators.map((iterator) => iterator.next());
      await serverHas(atOnce);
      if (deliver) {
        await Promise.all(topics.map(async (topic, index) => engine.publish(topic, message(index))));
        (await Promise.all(pending)).forEach((result, index) => check(result.value, index));
      }
      await endAll(iterators);
      await serverHas(0);
      pairs += atOnce;
    }

    await serverHas(0);
    const start = performance.now();
    while (performance.now() - start < duration) await cycle({ deliver: false });
    const value = pairs / ((performance.now() - start) / 1000);

    await cycle({ deliver: true });
    await observer.quit();
    return { value };
  };
}
