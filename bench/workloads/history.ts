import { setTimeout } from 'node:timers/promises';
import { Redis } from 'ioredis';
import type { Contender } from '../harness/row';
import { heapUsed } from './idle';
import { endAll } from './iterators';
import { check, message, type Message } from './message';

const TOPIC = 'history';
const BATCH = 1000;
/** This is long enough for two of the engine's polling intervals. */
const QUIET_MS = 10_000;

async function infoNumber(redis: Redis, section: string, ...fields: string[]): Promise<number> {
  const info = await redis.info(section);
  return fields.reduce((sum, field) => sum + Number(new RegExp(`^${field}:(.*)`, 'm').exec(info)![1]), 0);
}

/** Messages a second that one iterator reads from a history of this length, and what Redis holds for each. */
export function replay(length: number): Contender {
  return async ({ servers }) => {
    const { RedisPubSub } = await import('graphql-redis-pubsub');
    const pubsub = new RedisPubSub({ connection: servers, durable: { topics: true, maxLength: length } });
    const observer = new Redis(servers);
    await observer.flushall();
    const after = await pubsub.position(TOPIC);
    for (let seq = 0; seq < length; seq += BATCH) {
      await Promise.all(
        Array.from({ length: BATCH }, (_, index) => pubsub.publish(TOPIC, message(seq + index))),
      );
    }
    let bytes = 0;
    for (const key of await observer.keys('*')) bytes += (await observer.memory('USAGE', key, 'SAMPLES', 0))!;

    const start = performance.now();
    let seq = 0;
    for await (const received of pubsub.asyncIterator<Message>(TOPIC, { after })) {
      check(received, seq);
      if (++seq === length) break;
    }
    const value = length / ((performance.now() - start) / 1000);
    await Promise.all([pubsub.close(), observer.quit()]);
    return { value, extras: { 'bytes in Redis each': bytes / length } };
  };
}

/** What subscribed durable topics cost while nothing is published. Each must deliver afterwards. */
export function quiet(count: number): Contender {
  return async ({ servers, warmUp }) => {
    const { RedisPubSub } = await import('graphql-redis-pubsub');
    const pubsub = new RedisPubSub({ connection: servers, durable: { topics: true } });
    const observer = new Redis(servers);
    await observer.flushall();
    const topics = Array.from({ length: warmUp ? count / 10 : count }, (_, index) => `quiet.${index}`);
    const memory = async () =>
      [await heapUsed(), await infoNumber(observer, 'memory', 'used_memory')] as const;
    const cpu = async () => {
      const { user, system } = process.cpuUsage();
      return [
        (user + system) / 1e6,
        await infoNumber(observer, 'cpu', 'used_cpu_user', 'used_cpu_sys'),
      ] as const;
    };

    const [heapBefore, redisBefore] = await memory();
    const iterators = topics.map((topic) => pubsub.asyncIterator<Message>(topic));
    const pending = iterators.map((iterator) => iterator.next());
    await Promise.all(iterators.map((iterator) => iterator.ready()));
    const [heap, redis] = await memory();
    const [oursBefore, theirsBefore] = await cpu();
    await setTimeout(warmUp ? 0 : QUIET_MS);
    const [ours, theirs] = await cpu();

    for (let first = 0; first < topics.length; first += BATCH) {
      const batch = topics.slice(first, first + BATCH);
      await Promise.all(batch.map((topic, index) => pubsub.publish(topic, message(first + index))));
    }
    (await Promise.all(pending)).forEach((result, index) => check(result.value, index));
    await endAll(iterators);
    await Promise.all([pubsub.close(), observer.quit()]);
    const percent = (seconds: number) => (seconds * 100_000) / QUIET_MS;
    return {
      value: percent(ours - oursBefore),
      extras: {
        '% of a core in Redis': percent(theirs - theirsBefore),
        'bytes of heap each': (heap - heapBefore) / topics.length,
        'bytes in Redis each': (redis - redisBefore) / topics.length,
      },
    };
  };
}
