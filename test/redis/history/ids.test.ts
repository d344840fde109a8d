import Redis from 'ioredis';
import { expect, test } from 'vitest';
import { startRedis } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';
import { isPending, open, range, rejection, take } from '../../support/messages';
import { FIRST_SLOT, TOPICS, useClusters } from '../faults/cluster-rig';
import { addressOf, callsOf, owned, started } from '../faults/rig';
import { durable, durableOn, storedIn } from './fault-rig';
// What format 1 stores for ids. It is never regenerated: a new format gets a file of its own.
import fixture from './fixtures/format-1-ids.json';
import { aclOf, rulesOf } from '../../support/acl';

const newCluster = useClusters(1);
const idsKeyOf = async (server): Promise<string> => (await server.call('KEYS', '*:ids:*'))[0];

test('the ids of format 1 are honoured, and new ones are written alike', async () => {
  const { prefix, keyPrefix, topic, key, members } = fixture;
  const server = await started(startRedis());
  for (const [member, score] of Object.entries(members)) await server.call('ZADD', key, score, member);
  const { pubsub } = durable({ connection: { ...addressOf(server), keyPrefix }, prefix });
  const start = Date.now();
  await Promise.all(['order-1', 7, 'expired', 'new'].map((id) => pubsub.publish(topic, id, { id })));
  expect(await storedIn(server, topic)).toEqual(['expired', 'new']);
  expect(await server.call('ZRANGE', key, 0, -1)).toEqual(['=expired', '=new', '=7', '=order-1']);
  const storedAt = Number(await server.call('ZSCORE', key, '=new')) - 300_000;
  expect(storedAt).toBeGreaterThanOrEqual(start);
  expect(storedAt).toBeLessThanOrEqual(Date.now());
  // A shorter window doesn't cut the life of the ids that are there.
  expect(await server.call('PTTL', key)).toBeGreaterThan(300_000);
});

test('expired ids are removed as new ones come, and every key expires', async () => {
  const server = await started(startRedis());
  const { pubsub } = durableOn(server, { durable: { dedupeWindow: 50 } });
  await durableOn(server).pubsub.publish('n', 0, { id: 'lasting' });
  await Promise.all(range(1000).map((id) => pubsub.publish('n', id, { id })));
  const expired = Date.now() + 50;
  await until(() => Date.now() > expired);
  await Promise.all(['new', 5].map((id) => pubsub.publish('n', id, { id })));
  expect(await server.call('ZRANGE', await idsKeyOf(server), 0, -1)).toEqual(['=5', '=new', '=lasting']);
  expect(await server.call('INFO', 'keyspace')).toContain('keys=3,expires=3');
});

test('nothing is sent or stored for ids or replicas where they are not used', async () => {
  const server = await started(startRedis());
  const { pubsub, connected } = durableOn(server);
  await connected();
  await pubsub.publish('n', 0, {});
  expect(await server.call('INFO', 'commandstats')).not.toMatch(/cmdstat_(z|wait)/);
  expect(await server.call('DBSIZE')).toBe(2);
  expect((await server.call('CLIENT', 'LIST')).trim().split('\n')).toHaveLength(3);
});

test('ids and replicas need the documented ACL rules, each of them and no others', async () => {
  const server = await started(startRedis());
  await started(startRedis({ args: ['--replicaof', server.host, `${server.port}`] }));
  const added = rulesOf('Publish ids', '`replicas`');
  // Redis 6.2 has no rule for QUIT.
  const rules = aclOf('Scripts', 'Durable').filter((rule) => rule !== '+quit');
  await server.call('ACL', ...rules, ...added);
  const connection = { ...addressOf(server), username: 'app', password: 'password' };
  const { pubsub } = durable({ connection, prefix: 'app:', durable: { replicas: 1 } });
  expect(added).toHaveLength(6);
  for (const [done, rule] of added.entries()) {
    await server.call('ACL', 'SETUSER', 'app', rule.replace('+', '-'));
    const { code } = await rejection(pubsub.publish('n', rule, { id: rule }));
    const expected = rule === '+wait' ? ['PUBLISH_UNCONFIRMED', done + 1] : ['PUBLISH_REFUSED', done];
    expect([code, (await storedIn(server, 'n')).length]).toEqual(expected);
    await server.call('ACL', 'SETUSER', 'app', rule);
    await pubsub.publish('n', rule, { id: rule });
  }
  expect(await storedIn(server, 'n')).toEqual(added);
});

test('a publish that is refused at maxmemory has not used its id', async () => {
  const server = await started(startRedis());
  const { pubsub } = durableOn(server);
  await server.call('CONFIG', 'SET', 'maxmemory', 1);
  expect((await rejection(pubsub.publish('n', 0, { id: 0 }))).code).toBe('PUBLISH_REFUSED');
  await server.call('CONFIG', 'SET', 'maxmemory', 0);
  await pubsub.publish('n', 1, { id: 0 });
  expect(await storedIn(server, 'n')).toEqual([1]);
  expect(await callsOf(server, 'xadd')).toBe(1);
});

test("a topic's first id waits for its slot to finish migrating, and known ids move with the slot", async () => {
  const cluster = await newCluster();
  const [[from, to], [topic]] = [cluster.nodes, TOPICS];
  const [fresh, known] = ['fresh:', 'known:'].map(
    (prefix) => durable({ publisher: owned(new Redis.Cluster(cluster.seeds)), prefix }).pubsub,
  );
  const iterators = await Promise.all([open(fresh, topic), open(known, topic)]);
  await Promise.all([fresh.publish(topic, 0), known.publish(topic, 0, { id: 0 })]);
  const toId = await to.call('CLUSTER', 'MYID');
  await to.call('CLUSTER', 'SETSLOT', FIRST_SLOT, 'IMPORTING', await from.call('CLUSTER', 'MYID'));
  await from.call('CLUSTER', 'SETSLOT', FIRST_SLOT, 'MIGRATING', toId);

  await known.publish(topic, 1, { id: 1 });
  const waiting = fresh.publish(topic, 1, { id: 1 });
  const errorsOf = (node): Promise<string> => node.call('INFO', 'errorstats');
  await until(async () => ((await errorsOf(from)) + (await errorsOf(to))).includes('TRYAGAIN'));
  expect(await isPending(waiting)).toBe(true);
  await from.call('MIGRATE', to.host, to.port, '', 0, 5000, 'KEYS', ...(await from.call('KEYS', '*')));
  for (const node of [to, from]) await node.call('CLUSTER', 'SETSLOT', FIRST_SLOT, 'NODE', toId);
  await waiting;

  for (const pubsub of [fresh, known]) for (const id of [1, 2]) await pubsub.publish(topic, id, { id });
  for (const iterator of iterators) expect(await take(iterator, 3)).toEqual(range(3));
});
