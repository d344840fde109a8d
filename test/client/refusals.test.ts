import { expect, onTestFinished, test } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { resumable } from './rig';

async function onRedis() {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  await redis.call('ACL', 'SETUSER', 'app', 'on', '>first', '~*', '&*', '+@all');
  const connection = { host: redis.host, port: redis.port, username: 'app', password: 'first' };
  const pubsub = new RedisPubSub({ connection, durable: { topics: 'd' }, onEvent() {} });
  const app = await resumable({ pubsub });
  app.subscribe();
  await app.logged('ready');
  return { redis, app };
}

test('a client that resumes while Redis is out of memory waits, and keeps its place', async () => {
  const { redis, app } = await onRedis();
  await app.whileAway(async () => {
    await app.publish('d', 1, 2);
    await redis.call('CONFIG', 'SET', 'maxmemory', '1');
  });
  // Redis 8 refuses the subscription. Other servers allow it, and the client then catches up at once.
  const wasRefused = async () => (await redis.call('INFO', 'errorstats')).includes('errorstat_OOM');
  await until(async () => app.log.includes(2) || (await wasRefused()));
  await redis.call('CONFIG', 'SET', 'maxmemory', '0');
  expect(await app.logged(2)).toEqual(['ready', 1, 2]);
});

test('a client that resumes while Redis has another password waits, and keeps its place', async () => {
  const { redis, app } = await onRedis();
  await app.whileAway(async () => {
    await app.publish('d', 1, 2);
    await redis.call('ACL', 'SETUSER', 'app', 'resetpass', '>second');
    await redis.call('CLIENT', 'KILL', 'USER', 'app');
  });
  await until(() => app.pubsub.stats().subscriptions === 1 || app.log.length > 1);
  const refusals = async () =>
    Number(/errorstat_WRONGPASS:count=(\d+)/.exec(await redis.call('INFO', 'errorstats'))?.[1] ?? 0);
  const before = await refusals();
  await until(async () => (await refusals()) > before + 4);
  await redis.call('ACL', 'SETUSER', 'app', '>first');
  expect(await app.logged(2)).toEqual(['ready', 1, 2]);
});
