import { expect, onTestFinished } from 'vitest';
import { reservePort } from '../../devkit/ports';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { startRelay } from '../../devkit/relay';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { createPresence } from '../../src/presence';

export const KEY = '__durable:1:{presence}:1';

export const idsOf = (members) => members.map(({ id }) => id);

/** Reads a watcher as fast as it yields, and keeps its results and its error. */
export function follow(iterator) {
  const watcher = {
    iterator,
    results: [] as any[],
    error: undefined as any,
    ids: () => watcher.results.length > 0 && idsOf(watcher.results.at(-1).members),
    /** Every id that has been reported as gone. */
    left: () => watcher.results.flatMap(({ left }) => idsOf(left)),
    /** Waits until the latest result has these members, and gives that result. */
    async sees(...ids: string[]) {
      const matches = () => watcher.error || JSON.stringify(watcher.ids()) === JSON.stringify(ids);
      await until(matches, 'the members', 15_000).catch(() => {});
      expect(watcher.error).toBeUndefined();
      expect(watcher.ids()).toEqual(ids);
      return watcher.results.at(-1);
    },
  };
  void (async () => {
    for await (const result of iterator) watcher.results.push(result);
  })().catch((error) => (watcher.error = error));
  return watcher;
}

/** A member that is in the room when this resolves. It reads nothing. */
export async function join(presence, room: string, id: string | number, data?: unknown) {
  const iterator = presence.watch(room, { as: { id, data } });
  await iterator.ready();
  return iterator;
}

/** A Redis for one test. */
export async function ownRedis() {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  return redis;
}

/** An application server for one test. `errors` holds what its engine has reported. */
export function serverOn({ host, port }, ttl: number, { connection = {}, ...options }: any = {}) {
  const errors: any[] = [];
  const onEvent = (event) => event.type === 'error' && errors.push(event.error);
  const pubsub = new RedisPubSub({ connection: { host, port, ...connection }, onEvent, ...options });
  onTestFinished(() => pubsub.close().then(() => {}));
  return { pubsub, errors, presence: createPresence<any>(pubsub, { ttl }) };
}

/** A server that can be cut off. While it is, its connections are refused. */
export async function serverBehindRelay(redis: RedisServer, ttl: number, options?: object) {
  const [relay, nowhere] = await Promise.all([startRelay(redis), reservePort()]);
  onTestFinished(() => Promise.all([relay.stop(), nowhere.release()]).then(() => {}));
  return {
    ...serverOn(relay, ttl, options),
    relay,
    cutOff() {
      relay.retarget({ host: redis.host, port: nowhere.port });
      relay.cut();
    },
    reconnect: () => relay.retarget(redis),
  };
}

/** The stored records that start with a letter. */
export async function records(redis: RedisServer, kind = ''): Promise<string[]> {
  return (await redis.call<string[]>('ZRANGE', KEY, 0, -1)).filter((record) => record.startsWith(kind));
}

/** Waits until Redis has run this many more calls of a script that writes, heartbeats included. */
export async function afterWrites(redis: RedisServer, count: number) {
  const writes = async () => (await commandCounts(redis)).time ?? 0;
  const before = await writes();
  await until(async () => (await writes()) >= before + count, `${count} writes`);
}

/** How often Redis has run each command, also within scripts. */
export async function commandCounts(redis: RedisServer): Promise<Record<string, number>> {
  const lines = (await redis.call<string>('INFO', 'commandstats')).matchAll(/cmdstat_(\w+):calls=(\d+)/g);
  return Object.fromEntries([...lines].map(([, name, calls]) => [name, Number(calls)]));
}
