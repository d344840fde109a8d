import { Cluster, Redis } from 'ioredis';
import { expect, it, onTestFinished } from 'vitest';
import { startCluster } from '../../devkit/redis-cluster';
import { startRedis } from '../../devkit/redis-server';
import { RedisPubSub } from '../../src';
import { redisCache } from '../../src/loaders';
import { listen } from '../support/messages';
import { aclOf, wholeAcl } from '../support/acl';

const user = { username: 'app', password: 'password' };

it('gives a command that is made of the first five rows', () => {
  expect(wholeAcl()).toEqual([...new Set(aclOf('Scripts', 'Durable', 'Presence', 'Publish ids'))]);
});

async function expectDelivery(options: object, topic: string, subscribeOptions?: object) {
  const errors: unknown[] = [];
  const onEvent = (event) => event.type === 'error' && errors.push(event.error);
  const pubsub = new RedisPubSub({ prefix: 'app:', onEvent, ...options });
  onTestFinished(() => void pubsub.close());
  const listener = await listen(pubsub, topic, subscribeOptions);
  await pubsub.publish('room.1', 'hello');
  expect(await listener.got(1)).toEqual(['hello']);
  await pubsub.close();
  expect(errors).toEqual([]);
}

it.each([
  [[], 'room.1', {}],
  [['Patterns'], 'room.*', { pattern: true }],
])('needs no more than the documented ACL, with %j', async (features, topic, options) => {
  const server = await startRedis();
  onTestFinished(() => server.stop());
  await server.call('ACL', ...aclOf(...features));
  await expectDelivery({ connection: { host: server.host, port: server.port, ...user } }, topic, options);
});

it.each([0, 3])('needs no more than the documented ACL for durable topics, in database %i', async (db) => {
  const server = await startRedis();
  onTestFinished(() => server.stop());
  await server.call('ACL', ...aclOf('Scripts', 'Durable', ...(db ? ['A database'] : [])));
  const connection = { host: server.host, port: server.port, db, ...user };
  const pubsub = new RedisPubSub({ prefix: 'app:', connection, durable: { topics: true } });
  onTestFinished(() => void pubsub.close());
  const after = await pubsub.position('order');
  await pubsub.publish('order', 'kept');
  expect((await pubsub.asyncIterator('order', { after }).next()).value).toBe('kept');
  expect((await server.call('INFO', 'keyspace')).match(/^db\d+/gm)).toEqual([`db${db}`]);
});

it('needs no more than the documented ACL for the cache', async () => {
  const server = await startRedis();
  onTestFinished(() => server.stop());
  await server.call('ACL', ...aclOf('`redisCache`', 'A database'));
  const client = new Redis({ host: server.host, port: server.port, db: 3, ...user });
  onTestFinished(() => client.disconnect());
  const cache = redisCache({ client, name: 'posts', ttl: 60_000, tags: () => ['all'] });
  let fetches = 0;
  const load = cache.wrap(async (keys) => keys.map(() => ++fetches), { scope: null });
  await cache.set(1, 'set', { scope: null });
  expect(await load([1, 2])).toEqual(['set', 1]);
  await cache.delete(1, { scope: null });
  expect(await load([1])).toEqual([2]);
  await cache.invalidate('all');
  expect(await load([2])).toEqual([3]);
  // The log also shows what a script was refused and passed over.
  const refused = (await server.call('ACL', 'LOG')).map((entry) => entry[entry.indexOf('object') + 1]);
  expect(refused.filter((name) => !name.startsWith('client'))).toEqual([]);
});

it('needs no more than the documented ACL on a sharded Cluster', async () => {
  const servers = await startCluster();
  onTestFinished(() => servers.stop());
  for (const node of servers.nodes) await node.call('ACL', ...aclOf('`sharded`', 'Cluster'));
  await expectDelivery(
    { publisher: new Cluster(servers.seeds, { redisOptions: user }), sharded: true },
    'room.1',
  );
});
