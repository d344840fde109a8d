import Redis from 'ioredis';
import RedisMock from 'ioredis-mock';
import { describe, expect, test } from 'vitest';
import { type RedisServer, startRedis } from '../../../devkit/redis-server';
import { startSentinel } from '../../../devkit/redis-sentinel';
import { until } from '../../../devkit/until';
import { RedisPubSub } from '../../../src';
import { isPending, listen, open, publishAll, range, rejection, take } from '../../support/messages';
import { addressOf, callsOf, CLIENTS, HEARTBEAT, owned, started, WRAPPED_CLIENTS } from '../faults/rig';
import { durable, durableOn, expectLost, storedIn } from './fault-rig';

const ONE_REPLICA = { durable: { replicas: 1 } };

async function primaryAndReplica() {
  const primary = await started(startRedis());
  const replica = await started(startRedis({ args: ['--replicaof', primary.host, `${primary.port}`] }));
  await until(async () => (await replica.call('INFO', 'replication')).includes('master_link_status:up'));
  return { primary, replica };
}

/** Waits until one more WAIT has begun and ended without the replica. */
async function waitFellShort(server: RedisServer) {
  const before = await callsOf(server, 'wait');
  await until(async () => (await callsOf(server, 'wait')) >= before + 2, 'two more calls of WAIT');
}

test.each([...CLIENTS, ...WRAPPED_CLIENTS])(
  'a publish waits for the replica, with %s',
  async (_, clients) => {
    const { primary, replica } = await primaryAndReplica();
    const { pubsub, events } = durable({
      ...clients(addressOf(primary)),
      ...ONE_REPLICA,
      heartbeat: HEARTBEAT,
    });
    await pubsub.publish('n', 0);
    replica.freeze();
    const waiting = Promise.all([pubsub.publish('n', 1), pubsub.publish('n', 2, { id: 2 })]);
    await waitFellShort(primary);
    expect(await isPending(waiting)).toBe(true);
    replica.thaw();
    await waiting;
    expect(await storedIn(replica, 'n')).toEqual(range(3));
    expect(events('connected', 'publisher').length).toBe(events('disconnected', 'publisher').length + 1);

    await pubsub.close();
    await until(
      async () => (await primary.call('CLIENT', 'LIST', 'TYPE', 'normal')).trim().split('\n').length === 1,
    );
  },
);

test('a repeated id waits until the replica holds the original', async () => {
  const { primary, replica } = await primaryAndReplica();
  replica.freeze();
  await durableOn(primary).pubsub.publish('n', 'original', { id: 1 });
  const { pubsub } = durableOn(primary, { ...ONE_REPLICA, heartbeat: HEARTBEAT });
  const repeat = pubsub.publish('n', 'repeat', { id: 1 });
  await waitFellShort(primary);
  expect(await isPending(repeat)).toBe(true);
  replica.thaw();
  await repeat;
  expect(await storedIn(replica, 'n')).toEqual(['original']);
});

test('a batch that is sent again on a new connection still waits', async () => {
  const { primary, replica } = await primaryAndReplica();
  replica.freeze();
  const { pubsub } = durableOn(primary, { ...ONE_REPLICA, heartbeat: HEARTBEAT });
  const waiting = pubsub.publish('n', 0);
  await until(() => callsOf(primary, 'wait'));
  await primary.call('CLIENT', 'KILL', 'TYPE', 'normal');
  await waitFellShort(primary);
  expect(await isPending(waiting)).toBe(true);
  replica.thaw();
  await waiting;
  expect(await storedIn(replica, 'n')).toEqual([0]);
});

test('without a replica it rejects as unconfirmed, and meanwhile delays no plain topic and no read', async () => {
  const server = await started(startRedis());
  const { pubsub } = durableOn(server, { durable: { topics: 'n', replicas: 1 }, publishTimeout: 1500 });
  const plain = await listen(pubsub, 'plain');
  const after = await pubsub.position('n');
  const failure = rejection(pubsub.publish('n', 0));
  await until(() => callsOf(server, 'wait'));
  for (const n of range(5)) await pubsub.publish('plain', n);
  expect(await plain.got(5)).toEqual(range(5));
  expect(await take(pubsub.asyncIterator('n', { after }), 1)).toEqual([0]);
  // Behind a WAIT, each of those steps would have taken a second.
  expect(await isPending(failure)).toBe(true);
  const { code, cause } = await failure;
  expect([code, cause.message]).toEqual([
    'PUBLISH_UNCONFIRMED',
    expect.stringContaining('durable.replicas is 1'),
  ]);
  expect(await storedIn(server, 'n')).toEqual([0]);
});

test('many topics share a WAIT', async () => {
  const { primary } = await primaryAndReplica();
  const { pubsub } = durableOn(primary, ONE_REPLICA);
  await Promise.all(range(200).map((n) => pubsub.publish(`topic ${n}`, n)));
  expect(await callsOf(primary, 'wait')).toBeLessThan(50);
});

test('it writes to the database that the application has selected', async () => {
  const { primary } = await primaryAndReplica();
  const publisher = owned(new Redis(addressOf(primary)));
  await publisher.select(3);
  await durable({ publisher, ...ONE_REPLICA }).pubsub.publish('n', 0);
  expect((await primary.call('INFO', 'keyspace')).match(/^db\d+/gm)).toEqual(['db3']);
});

test('a client that has no connection is refused', () => {
  const options = { publisher: new RedisMock(), durable: { topics: true as const, replicas: 1 } };
  expect(() => new RedisPubSub(options)).toThrow(/^durable.replicas needs/);
});

describe('after a failover that drops a batch', () => {
  test('it is sent again ahead of later ones, and only a subscriber who saw it is told', async () => {
    const sentinel = await started(startSentinel({ downAfter: 30_000 }));
    const [primary, replica] = sentinel.nodes;
    const connection = { sentinels: sentinel.sentinels, name: sentinel.name };
    const { pubsub } = durable({ connection, ...ONE_REPLICA, publishTimeout: 20_000 });
    const live = await open(pubsub, 'n');
    await pubsub.publish('n', 0);
    const after = await pubsub.position('n');
    await primary.call('ACL', 'SETUSER', 'default', '-psync', '-sync');
    await primary.call('CLIENT', 'KILL', 'TYPE', 'replica');
    const dropped = Promise.all([1, 2].map((n) => pubsub.publish('n', n, { id: n })));
    expect(await take(live, 3)).toEqual(range(3));
    const later = publishAll(pubsub, 'n', [3, 4]);

    await sentinel.watchers[0].call('SENTINEL', 'FAILOVER', sentinel.name);
    await until(async () => (await sentinel.primary()) === replica);
    await primary.call('REPLICAOF', replica.host, replica.port);
    await Promise.all([dropped, later]);
    expect(await storedIn(replica, 'n')).toEqual(range(5));
    expect(await take(pubsub.asyncIterator('n', { after }), 4)).toEqual([1, 2, 3, 4]);
    await expectLost(live);
  });
});
