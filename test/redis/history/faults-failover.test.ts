import { describe, expect, test } from 'vitest';
import { failover, moveSlot } from '../../../devkit/cluster-operations';
import { nodeRedisCluster } from '../../../devkit/node-redis';
import type { RedisCluster } from '../../../devkit/redis-cluster';
import { startSentinel } from '../../../devkit/redis-sentinel';
import type { RedisServer } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';
import { isPending, listen, open, publishAll, range, take } from '../../support/messages';
import { FIRST_SLOT, TOPICS, useClusters } from '../faults/cluster-rig';
import { HEARTBEAT, LIBRARIES, NODE_REDIS, owned, started } from '../faults/rig';
import { durable, expectLost, storedIn } from './fault-rig';

const [TOPIC] = TOPICS;
const withReplicas = useClusters(1, { replicas: 1 });
const mastersOnly = useClusters(2);

/** A subscribed engine for each kind of client, classic and sharded. Their topic is in `FIRST_SLOT`. */
function fleet({ seeds }: RedisCluster) {
  const kinds = [
    ...LIBRARIES.map(
      ([, Client]) =>
        () =>
          owned(new Client.Cluster(seeds)),
    ),
    ...NODE_REDIS.map((variant) => () => nodeRedisCluster(variant, seeds)),
  ].flatMap((connect) => [false, true].map((sharded) => ({ connect, sharded })));
  return Promise.all(
    kinds.map(async ({ connect, sharded }, index) => {
      const publisher = connect();
      const engine = durable({ publisher, sharded, prefix: `${index}:`, heartbeat: 2 * HEARTBEAT });
      const after = await engine.pubsub.position(TOPIC);
      return { ...engine, after, listener: await listen(engine.pubsub, TOPIC) };
    }),
  );
}

async function expectAll({ pubsub, listener, after, codes }, count: number) {
  expect(await listener.got(count)).toEqual(range(count));
  expect(await take(pubsub.asyncIterator(TOPIC, { after }), count)).toEqual(range(count));
  expect(codes()).toEqual([]);
}

async function expectUnharmedBy(cluster: RedisCluster, fault: () => Promise<unknown>) {
  const engines = await fleet(cluster);
  const progress = { over: false };
  const loads = engines.map(async ({ pubsub }) => {
    let count = 0;
    for (; !progress.over && count < 9000; count += 3) {
      await publishAll(pubsub, TOPIC, range(3, count));
    }
    await pubsub.publish(TOPIC, count);
    return count + 1;
  });
  await fault().finally(() => (progress.over = true));
  for (const [i, count] of (await Promise.all(loads)).entries()) await expectAll(engines[i], count);
}

describe('on Sentinel', () => {
  async function subscribed() {
    const sentinel = await started(startSentinel({ downAfter: 30_000 }));
    const engine = durable({ connection: { sentinels: sentinel.sentinels, name: sentinel.name } });
    const iterator = await open(engine.pubsub, 'n');
    await publishAll(engine.pubsub, 'n', [0, 1]);
    const after = await engine.pubsub.position('n');
    await until(async () => (await storedIn(sentinel.nodes[1], 'n')).length === 2, 'replication');
    return { ...engine, sentinel, iterator, after };
  }
  const moved = (pubsub, { port }: RedisServer) =>
    until(() => [pubsub.getPublisher(), pubsub.getSubscriber()].every((c) => c.stream?.remotePort === port));

  test('a graceful failover raises no alarm', async () => {
    const { pubsub, sentinel, iterator, after, codes, events } = await subscribed();
    await sentinel.failover();
    await moved(pubsub, sentinel.nodes[1]);
    await pubsub.publish('n', 2);
    expect(await take(iterator, 3)).toEqual(range(3));
    expect(await take(pubsub.asyncIterator('n', { after }), 1)).toEqual([2]);
    expect([...codes(), ...events('gap')]).toEqual([]);
  });

  test('a lossy failover gives HISTORY_LOST, never other messages under the same numbers', async () => {
    const { pubsub, sentinel, iterator, after } = await subscribed();
    const [primary, replica] = sentinel.nodes;
    await primary.call('ACL', 'SETUSER', 'default', '-psync', '-sync');
    await primary.call('CLIENT', 'KILL', 'TYPE', 'replica');
    await publishAll(pubsub, 'n', ['lost 2', 'lost 3']);
    const doomed = await pubsub.position('n');
    expect(await take(iterator, 4)).toEqual([0, 1, 'lost 2', 'lost 3']);

    await sentinel.watchers[0].call('SENTINEL', 'FAILOVER', sentinel.name);
    await moved(pubsub, replica);
    await publishAll(pubsub, 'n', [2, 3, 4]);
    expect(await storedIn(replica, 'n')).toEqual(range(5));
    await expectLost(iterator);
    await expectLost(pubsub.asyncIterator('n', { after: doomed }));
    expect(await take(pubsub.asyncIterator('n', { after }), 3)).toEqual([2, 3, 4]);
  });
});

describe('on Cluster, nothing is lost, repeated or falsely reported through', () => {
  test('a graceful failover under load', async () => {
    const cluster = await withReplicas();
    await expectUnharmedBy(cluster, () => failover(cluster, cluster.nodes[0]));
  });

  test('slot moves under load', async () => {
    const cluster = await mastersOnly();
    await expectUnharmedBy(cluster, async () => {
      for (const to of [1, 2]) await moveSlot(cluster, FIRST_SLOT, cluster.nodes[to]);
    });
  });

  test('a slot that stays half migrated', async () => {
    const cluster = await mastersOnly();
    const [from, to] = cluster.nodes;
    const engines = await fleet(cluster);
    const publish = (n: number) => Promise.all(engines.map(({ pubsub }) => pubsub.publish(TOPIC, n)));
    const migrate = async (glob: string) =>
      from.call('MIGRATE', to.host, to.port, '', 0, 5000, 'KEYS', ...(await from.call('KEYS', glob)));
    await publish(0);
    await to.call('CLUSTER', 'SETSLOT', FIRST_SLOT, 'IMPORTING', await from.call('CLUSTER', 'MYID'));
    await from.call('CLUSTER', 'SETSLOT', FIRST_SLOT, 'MIGRATING', await to.call('CLUSTER', 'MYID'));
    await publish(1);

    await migrate('*:log:*');
    const waiting = publish(2);
    const errorsOf = (node: RedisServer) => node.call<string>('INFO', 'errorstats');
    await until(async () => ((await errorsOf(from)) + (await errorsOf(to))).includes('TRYAGAIN'));
    expect(await isPending(waiting)).toBe(true);

    await migrate('*:state:*');
    await waiting;
    for (const engine of engines) await expectAll(engine, 3);

    for (const node of [to, from])
      await node.call('CLUSTER', 'SETSLOT', FIRST_SLOT, 'NODE', await to.call('CLUSTER', 'MYID'));
    await publish(3);
    for (const engine of engines) await expectAll(engine, 4);
  });
});
