import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, expect } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { addressOf, watched } from '../redis/faults/rig';

export const never = () => new Promise<never>(() => {});

/** Starts one Redis for a file. Each fleet on it has a prefix of its own. */
export function useRedis() {
  let redis: RedisServer;
  beforeAll(async () => void (redis = await startRedis()));
  afterAll(() => redis.stop());
  return () => redis;
}

/** Waits until an engine finds this many servers, all of which answer. */
export async function whole(asker, redis: RedisServer, prefix: string, count: number) {
  const enrolled = () => redis.call('HLEN', `${prefix}__durable:1:{inspect}:1`);
  await expect.poll(enrolled, { timeout: 10_000, interval: 5 }).toBe(count);
  expect((await asker.inspect()).servers.map(({ missing }) => missing)).toEqual(Array(count).fill(false));
}

/** A server, and another from which `shows` waits until a query lists exactly the expected entries. */
export async function pair(redis: RedisServer, options: any = {}) {
  const prefix = `${randomUUID()}:`;
  const shared = { connection: addressOf(redis), prefix, inspect: true, durable: options.durable };
  const { pubsub } = watched({ ...shared, ...options });
  const other = watched(shared).pubsub;
  await whole(other, redis, prefix, 2);
  const shows = (query: object, ...expected: object[]) => showsOn(other, query, expected);
  return { pubsub, other, prefix, shows };
}

export const showsOn = (engine, query: object, expected: object[]) =>
  expect
    .poll(async () => (await engine.inspect(query)).subscriptions, { timeout: 10_000, interval: 5 })
    .toMatchObject(expected);
