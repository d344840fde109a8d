import { Cluster } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { startBroker } from '../../devkit/mqtt-broker';
import { startCluster } from '../../devkit/redis-cluster';
import { startSentinel } from '../../devkit/redis-sentinel';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { MQTTPubSub } from '../../src/mqtt';
import { addressOf, CLIENTS, owned, started, watched } from '../redis/faults/rig';
import { aclOf } from '../support/acl';
import { isCollected } from '../support/memory';
import { open, range } from '../support/messages';
import { pair, showsOn, useRedis, whole } from './rig';

const redis = useRedis();

/** Makes two servers and a tool, which must find the subscriber of each. */
async function expectFleet(options: () => object) {
  const engines = range(2).map(() => watched({ ...options(), inspect: true }));
  const tool = watched({ ...options(), inspect: 'ask' });
  for (const { pubsub } of engines) await open(pubsub, 'news');
  // Each server has enrolled once it has answered a question of its own.
  for (const { pubsub } of engines) await pubsub.inspect();
  await showsOn(tool.pubsub, { topic: 'news' }, [{ state: 'live' }, { state: 'live' }]);
  expect(await tool.pubsub.inspect()).toEqual({
    servers: Array(2).fill({ server: expect.any(String), missing: false, matched: 1 }),
    subscriptions: expect.any(Array),
    truncated: false,
  });
  expect([...engines, tool].flatMap(({ errors }) => errors())).toEqual([]);
}

test('without the option, an engine answers for itself, with no key or channel', async () => {
  const server = await started(startRedis());
  const { pubsub } = watched({ connection: addressOf(server) });
  await open(pubsub, 'news');
  expect(await pubsub.inspect()).toMatchObject({
    servers: [{ matched: 1 }],
    subscriptions: [{ topics: ['news'] }],
  });
  expect([await server.call('KEYS', '*'), await server.call('PUBSUB', 'CHANNELS')]).toEqual([[], ['news']]);
});

test('a whole fleet answers before the deadline, and neither a tool nor a closed server goes missing', async () => {
  const { pubsub, other, prefix } = await pair(redis());
  const tool = watched({ connection: addressOf(redis()), prefix, inspect: 'ask' }).pubsub;
  await whole(tool, redis(), prefix, 2);
  await Promise.all([tool.close(), pubsub.close()]);
  await whole(other, redis(), prefix, 1);
  const start = Date.now();
  for (let count = 0; count < 5; count++) await other.inspect();
  expect(Date.now() - start).toBeLessThan(5 * 3000);
  await until(async () => (await redis().call('PUBSUB', 'CHANNELS', `${prefix}*`)).length === 1);
  await expect(tool.inspect()).rejects.toMatchObject({ code: 'CLOSED' });
});

test('version 1 of the roster, the question and the answer', async () => {
  const { other, prefix } = await pair(redis());
  const key = `${prefix}__durable:1:{inspect}:1`;
  const channel = `${prefix}__durable:1:engine:inspect:1`;
  await redis().call('HSET', key, 'old', Date.now() + 60_000, 'lapsed', Date.now() - 60_000);
  const client = owned((other.getPublisher() as any).duplicate());
  await client.subscribe(channel);
  client.on('message', async (_, text) => {
    const { id, tag } = JSON.parse(text);
    for (const junk of ['null', '{', '{"server":1}']) await redis().call('PUBLISH', `${channel}:${id}`, junk);
    const answer = `{"server":"old","matched":1,"subscriptions":[{"tags":["${tag}"]}],"later":1}`;
    await redis().call('PUBLISH', `${channel}:${id}`, answer);
  });
  const { servers, subscriptions } = await other.inspect({ tag: 7 });
  expect(servers.map(({ missing }) => missing)).toEqual([false, false, false]);
  expect(subscriptions).toEqual([{ server: 'old', tags: ['7'] }]);
  expect(await redis().call('PTTL', key)).toBeGreaterThan(0);
});

test("with node-redis, and the manual's ACL for guards", async () => {
  await redis().call('ACL', ...aclOf('Scripts', 'Durable topics'));
  const connection = { ...addressOf(redis()), username: 'app', password: 'password' };
  await expectFleet(() => ({ ...CLIENTS.at(-1)![1](connection), prefix: 'app:' }));
});

test('on a Cluster, with plain and sharded channels', async () => {
  const { seeds } = await started(startCluster());
  for (const sharded of [false, true])
    await expectFleet(() => ({ publisher: owned(new Cluster(seeds)), sharded, prefix: `${sharded}:` }));
});

test('with Sentinel', async () => {
  const { name, sentinels } = await started(startSentinel({ sentinels: 1 }));
  await expectFleet(() => ({ connection: { name, sentinels } }));
});

test('on MQTT, which has no roster', async () => {
  const { url } = await started(startBroker());
  const engines = range(2).map(() => new MQTTPubSub({ brokerUrl: url, inspect: true }));
  for (const engine of engines) onTestFinished(() => engine.close().then(() => {}));
  await Promise.all(engines.map((engine) => open(engine, 'news')));
  expect((await engines[0]!.inspect()).servers).toMatchObject([{ matched: 1 }, { matched: 1 }]);
});

test('100,000 subscriptions give a bounded answer, while the event loop turns', async () => {
  const { pubsub, other } = await pair(redis());
  await open(pubsub, 'news');
  for (let count = 1; count < 100_000; count++) void pubsub.asyncIterator('news').next();
  await (await open(pubsub, 'news')).return();
  let turns = 0;
  const timer = setInterval(() => turns++);
  onTestFinished(() => clearInterval(timer));
  const { servers, subscriptions, truncated } = await pubsub.inspect({ topic: 'news' });
  expect(turns).toBeGreaterThan(3);
  expect(servers.map(({ matched }) => matched).sort((a, b) => a - b)).toEqual([0, 100_001]);
  expect([truncated, subscriptions.length, subscriptions.at(-1)!.reason]).toEqual([true, 200, 'returned']);
  await until(async () => (await other.inspect()).truncated);
});

test('an answer fits into one message, and keeps the tag that was asked for', async () => {
  const { pubsub, other } = await pair(redis(), { maxMessageBytes: 4000 });
  const tags = range(500).map((id) => `tag:${id}`);
  for (let count = 0; count < 50; count++) pubsub.asyncIterator('news').guard({ tags });
  const { subscriptions, truncated } = await other.inspect({ tag: 'tag:499' });
  expect(truncated).toBe(true);
  expect(subscriptions[0]!.tags).toEqual([...tags.slice(0, 19), 'tag:499']);
});

test('ended and unread iterators are bounded and not retained, and ordinary ends crowd out no failure', async () => {
  const pubsub = new MemoryPubSub({ inspect: true });
  await pubsub.asyncIterator('news').guard({ tags: 'user:7' }).ready();
  await pubsub.revoke('user:7');
  for (let count = 0; count < 3000; count++) {
    void pubsub.asyncIterator('ended').return();
    pubsub.asyncIterator('unread');
  }
  const references = [new WeakRef(pubsub.asyncIterator('unread')), new WeakRef(await open(pubsub, 'ended'))];
  await references[1]!.deref().return();
  for (const reference of references) expect(await isCollected(reference)).toBe(true);
  expect((await pubsub.inspect({ topic: 'ended' })).servers).toMatchObject([{ matched: 1000 }]);
  expect((await pubsub.inspect({ topic: 'unread' })).servers[0]!.matched).toBeLessThanOrEqual(1000);
  await showsOn(pubsub, { tag: 'user:7' }, [{ reason: 'REVOKED' }]);
});

test('mistakes are refused', async () => {
  const pubsub: any = new MemoryPubSub();
  await expect(pubsub.inspect('user:7')).rejects.toThrow('must be an object, such as { tag }');
  await expect(pubsub.inspect({ tags: 'a' })).rejects.toThrow('inspect takes tag and topic, but got "tags"');
  await expect(pubsub.inspect({ tag: ['a'] })).rejects.toThrow('A tag must be a string');
  expect(() => new MemoryPubSub({ inspect: 'true' as never })).toThrow(
    "inspect must be true, false or 'ask'",
  );
});
