import { Redis } from 'ioredis';
import RedisMock from 'ioredis-mock';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { MemoryPubSub, RedisPubSub } from '../../src';
import { createLive } from '../../src/live';
import { createPresence } from '../../src/presence';
import { aclOf } from '../support/acl';

const WELL = { ok: true, problems: [] };
const DURABLE = { durable: { topics: 'orders' } };
let redis: RedisServer;
beforeAll(async () => void (redis = await startRedis()));
afterAll(() => redis.stop());

function open(options = {}, connection = {}) {
  const events: any[] = [];
  const pubsub = new RedisPubSub({
    connection: { host: redis.host, port: redis.port, ...connection },
    prefix: 'app:',
    onEvent: (event) => events.push(event),
    ...options,
  });
  onTestFinished(async () => {
    await pubsub.close();
  });
  return Object.assign(pubsub, { events });
}

async function openAs(rules: string[], options = {}) {
  await redis.call('ACL', 'DELUSER', 'app');
  await redis.call('ACL', ...rules);
  return open(options, { username: 'app', password: 'password' });
}

test('a check of every feature reaches no subscriber, counter or event, and its keys expire', async () => {
  const pubsub = open(DURABLE);
  createPresence(pubsub);
  await Promise.all([
    pubsub.publish('orders', 1, { id: 1 }),
    pubsub.revoke('a'),
    createLive(pubsub).invalidate('a'),
  ]);
  const heard: unknown[] = [];
  await pubsub.subscribe('*', (payload) => heard.push(payload), { pattern: true });
  const [stats, events] = [pubsub.stats(), [...pubsub.events]];

  const health = pubsub.health();
  expect(pubsub.stats()).toEqual(stats);
  expect(await health).toEqual(WELL);
  expect([pubsub.stats(), pubsub.events, heard]).toEqual([stats, events, []]);
  const keys = await redis.call<string[]>('KEYS', '*health*');
  // Four histories have two keys each, one has ids too, and presence has one.
  expect(keys).toHaveLength(10);
  for (const key of keys) expect(await redis.call('PTTL', key)).toSatisfy((ms) => ms !== -1 && ms <= 3000);
  await until(async () => (await redis.call('PUBSUB', 'CHANNELS', '*health*')).length === 0);
});

test('a full Redis is a problem though the engine is connected, and callers share the answer for a second', async () => {
  const pubsub = open(DURABLE);
  await redis.call('CONFIG', 'SET', 'maxmemory', '1');
  onTestFinished(() => redis.call('CONFIG', 'SET', 'maxmemory', '0'));
  const first = await pubsub.health();
  expect(first.problems).toEqual([
    { code: 'OUT_OF_MEMORY', message: expect.stringMatching(/maxmemory\. Raise it.*durable topics/) },
  ]);
  expect(pubsub.stats().connected).toBe(true);
  first.problems.length = 0;
  const cached = pubsub.health();
  await redis.call('CONFIG', 'SET', 'maxmemory', '0');
  expect((await cached).ok).toBe(false);
  await until(async () => (await pubsub.health()).ok);
});

test('a hundred callers cause one round trip', async () => {
  const pubsub = open();
  await redis.call('CONFIG', 'RESETSTAT');
  await Promise.all(Array.from({ length: 100 }, () => pubsub.health()));
  await pubsub.health();
  expect(await redis.call('INFO', 'commandstats')).toContain('cmdstat_publish:calls=1,');
});

describe.each([
  ['plain topics', [], '-subscribe', {}, () => {}],
  ['plain topics', [], '-publish', {}, () => {}],
  ['durable topics', ['Scripts', 'Durable'], '-xrange', DURABLE, () => {}],
  [
    'publish ids',
    ['Scripts', 'Durable', 'Publish ids'],
    '-zcount',
    DURABLE,
    (pubsub) => pubsub.publish('orders', 1, { id: 1 }),
  ],
  ['revocations', ['Scripts', 'Durable'], '-xadd', {}, (pubsub) => pubsub.revoke('a')],
  ['invalidations', ['Scripts', 'Durable'], '-xadd', {}, (pubsub) => createLive(pubsub).invalidate('a')],
  ['presence', ['Scripts', 'Presence'], '-zlexcount', {}, (pubsub) => createPresence(pubsub)],
])('%s', (feature, rows, rule, options, use: (pubsub) => unknown) => {
  test("need only the manual's ACL rules", async () => {
    const pubsub = await openAs(aclOf(...rows), options);
    await use(pubsub);
    expect(await pubsub.health()).toEqual(WELL);
  });

  test(`are named alone, without an event, under ${rule}`, async () => {
    const pubsub = await openAs(aclOf(...rows), options);
    await use(pubsub);
    await redis.call('ACL', 'SETUSER', 'app', rule);
    expect((await pubsub.health()).problems).toEqual([
      { code: 'ACL_DENIED', message: expect.stringContaining(`This affects ${feature}.`) },
    ]);
    expect(pubsub.events.filter(({ type }) => type !== 'connected')).toEqual([]);
  });
});

test('a wrong password is named and not shown', async () => {
  const health = await open(DURABLE, { username: 'nobody', password: 'hunter2' }).health();
  expect(health.problems.map(({ code }) => code)).toEqual(['AUTH_FAILED']);
  expect(JSON.stringify(health)).not.toContain('hunter2');
});

test('a frozen server is a problem at the deadline, and closing answers a check at once', async () => {
  const [pubsub, closing] = [open(), open()];
  await until(() => pubsub.stats().connected && closing.stats().connected);
  redis.freeze();
  onTestFinished(() => redis.thaw());
  const [health, interrupted] = [pubsub.health(), closing.health()];
  void closing.close();
  expect(await Promise.race([health, interrupted])).toMatchObject({ problems: [{ code: 'CLOSED' }] });
  expect(await health).toMatchObject({ ok: false, problems: [{ code: 'UNREACHABLE' }] });
});

test('a client that its owner has closed is a problem', async () => {
  const client = new Redis(redis.url);
  const pubsub = open({ connection: undefined, publisher: client });
  await client.quit();
  await until(() => client.status === 'end');
  expect(await pubsub.health()).toMatchObject({ problems: [{ code: 'CLOSED' }] });
});

test.each([
  ['MemoryPubSub', () => new MemoryPubSub(DURABLE)],
  ['a mock', () => new RedisPubSub({ publisher: new RedisMock(), subscriber: new RedisMock() })],
])('%s is well until it is closed', async (_, create) => {
  const pubsub = create();
  expect(await pubsub.health()).toEqual(WELL);
  await pubsub.close();
  expect(await pubsub.health()).toMatchObject({ ok: false, problems: [{ code: 'CLOSED' }] });
});
