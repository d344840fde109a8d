import { expect, test } from 'vitest';
import { failover, moveSlot } from '../../../devkit/cluster-operations';
import type { RedisCluster } from '../../../devkit/redis-cluster';
import { until } from '../../../devkit/until';
import { listen, open, range, rejection } from '../../support/messages';
import { enginesOn, FIRST_SLOT, QUICK_FAILOVER, TOPICS, useClusters } from './cluster-rig';
import { CLIENTS, expectFlow, HEARTBEAT, serverAndRelay, watched } from './rig';

const SHARDED = { sharded: true, heartbeat: HEARTBEAT };

const threeMasters = useClusters(3);
const withReplicas = useClusters(1, QUICK_FAILOVER);

/** Engines that listen to each of `topics`. */
function fleet(cluster: RedisCluster, topics: string[], options: object = SHARDED) {
  return Promise.all(
    enginesOn(cluster, options).map(async (engine) => {
      const listeners = await Promise.all(topics.map((topic) => listen(engine.pubsub, topic)));
      const expectAllFlow = () =>
        Promise.all(topics.map((topic, i) => expectFlow(engine.pubsub, topic, listeners[i])));
      await expectAllFlow();
      return { ...engine, listeners, expectAllFlow };
    }),
  );
}

test('a topic follows its slot, with a gap on that slot alone', async () => {
  const cluster = await threeMasters();
  // The third stays on the first master, over the connection that loses the other two.
  const topics = ['{b}1', '{b}2', '{f}', '{c}', '{a}'];
  const engines = await fleet(cluster, topics, { sharded: true });
  for (const [moves, to] of [1, 2, 0].entries()) {
    await moveSlot(cluster, FIRST_SLOT, cluster.nodes[to]);
    for (const { gaps, expectAllFlow } of engines) {
      await until(() => gaps().topics.length >= 2 * (moves + 1), 'a gap on both topics');
      await expectAllFlow();
    }
    expect(await cluster.nodes[to].call('PUBSUB', 'SHARDCHANNELS', '*{b}*')).toHaveLength(2 * engines.length);
  }
  for (const { gaps, events } of engines) {
    expect(gaps().topics).toEqual(['{b}1', '{b}1', '{b}1', '{b}2', '{b}2', '{b}2']);
    expect(events('error')).toEqual([]);
  }
});

test('publishes and subscriptions that go to the old owner of a slot are redirected, in order', async () => {
  const cluster = await threeMasters();
  const engines = await fleet(cluster, ['{f}'], { sharded: true });
  await moveSlot(cluster, FIRST_SLOT, cluster.nodes[1]);
  for (const { name, pubsub } of engines) {
    const [witness] = enginesOn(cluster, { sharded: true, prefix: name });
    const listener = await listen(witness.pubsub, '{b}');
    const published = range(200).map((n) => pubsub.publish('{b}', n));
    const late = await listen(pubsub, '{b}late');
    await Promise.all(published);
    expect(await listener.got(200)).toEqual(range(200));
    await expectFlow(pubsub, '{b}late', late);
  }
});

test('each shard in use costs one subscriber connection, and an unused one is closed', async () => {
  const cluster = await threeMasters();
  for (const { name, pubsub, events } of enginesOn(cluster, SHARDED)) {
    const clients = async (...filter: string[]) => {
      const lists = await Promise.all(cluster.nodes.map((node) => node.call('CLIENT', 'LIST', ...filter)));
      return lists.map((list: string) => list.split('\n').filter((line) => line.includes(` name=${name} `)));
    };
    const counts = async () => (await clients('TYPE', 'pubsub')).map((lines) => lines.length);
    const first = await open(
      pubsub,
      range(20).flatMap((n) => [`{b}${n}`, `{f}${n}`]),
    );
    expect(await counts()).toEqual([1, 0, 0]);
    await open(pubsub, ['{a}1', '{a}2']);
    expect(await counts()).toEqual([1, 0, 1]);

    const [id] = (await clients('TYPE', 'pubsub'))[0][0].split(' ');
    await first.return();
    await until(async () => !(await clients())[0].some((line) => line.startsWith(`${id} `)), 'it to close');
    expect(await counts()).toEqual([0, 0, 1]);
    await expectFlow(pubsub, '{b}', await listen(pubsub, '{b}'));
    expect([...events('gap'), ...events('disconnected')]).toEqual([]);
  }
});

test('topics follow a failover that was asked for, then a frozen master, then a dead one', async () => {
  const cluster = await withReplicas();
  const engines = await fleet(cluster, TOPICS);
  const faults = [
    (master) => failover(cluster, master),
    (master) => master.freeze(),
    (master) => master.kill(),
  ];
  for (const [i, fault] of faults.entries()) {
    const replica = cluster.nodes[i + 3];
    await fault(cluster.nodes[i]);
    await until(async () => (await replica.call('ROLE'))[0] === 'master', 'the replica to take over', 20_000);
    for (const { name, gapOn, gaps, expectAllFlow } of engines) {
      await gapOn(TOPICS[i]);
      await until(async () => (await replica.call('PUBSUB', 'SHARDNUMSUB', name + TOPICS[i]))[1] === 1);
      await expectAllFlow();
      if (i === 0) expect(gaps().topics).toEqual([TOPICS[0]]);
    }
    // Another failover needs its vote.
    if (i === 1) cluster.nodes[i].thaw();
  }
});

test.each(CLIENTS)('one server with %s restores sharded channels after a cut', async (_, clients) => {
  const { server, relay, relayed } = await serverAndRelay();
  const { pubsub, gaps, gapOn } = watched({ ...clients({ ...relayed, keyPrefix: 'key:' }), ...SHARDED });
  const listener = await listen(pubsub, 'news');
  await listen(pubsub, 'sport');
  relay.cut();
  await gapOn('news');
  await expectFlow(pubsub, 'news', listener);
  expect(gaps()).toEqual({ topics: ['news', 'sport'], patterns: [] });
  expect((await server.call<string[]>('PUBSUB', 'SHARDCHANNELS')).toSorted()).toEqual(['news', 'sport']);
});

test('a pattern is refused with the reason, and topics go on', async () => {
  const { pubsub } = watched({ connection: (await serverAndRelay()).direct, sharded: true });
  const refusal = { code: 'SUBSCRIBE_REFUSED', message: expect.stringMatching(/pattern.*sharded/) };
  const listener = await listen(pubsub, 'news');
  expect(await rejection(listen(pubsub, 'room.*', { pattern: true }))).toMatchObject(refusal);
  expect(await rejection(pubsub.asyncIterator('room.*', { pattern: true }).next())).toMatchObject(refusal);
  expect(pubsub.stats().subscriptions).toBe(1);
  await expectFlow(pubsub, 'news', listener);
});
