import Redis from 'ioredis';
import { describe, expect, test } from 'vitest';
import { startSentinel } from '../../../devkit/redis-sentinel';
import type { RedisServer } from '../../../devkit/redis-server';
import { startRelay } from '../../../devkit/relay';
import { until } from '../../../devkit/until';
import { QUICK_FAILOVER, useClusters } from './cluster-rig';
import { admitted, cutOff, durable, expectAlive, keysOn, member, trackTimers } from './revocation-rig';
import { addressOf, HEARTBEAT, owned, started, watched } from './rig';

/** Waits until a replica has the same revocations as its primary. */
async function untilReplicated(primary: RedisServer, replica: RedisServer) {
  const offsetOf = async (node) => Number(/master_repl_offset:(\d+)/.exec(await node.call('INFO'))![1]);
  const offset = await offsetOf(primary);
  await until(async () => (await offsetOf(replica)) >= offset, 'the replica to catch up');
}

describe('under Sentinel', () => {
  /** `here` reaches both nodes through relays. `onOld` stays with the first primary, as a slow server does. */
  async function deployment() {
    const sentinel = await started(startSentinel({ downAfter: 30_000 }));
    const { name, sentinels, nodes } = sentinel;
    const relays = await Promise.all(nodes.map((node) => started(startRelay(node))));
    const natMap = Object.fromEntries(
      nodes.map((node, i) => [`${node.host}:${node.port}`, addressOf(relays[i])]),
    );
    const engine = watched({ connection: { name, sentinels, natMap }, durable, heartbeat: false });
    const [onOld, onNew] = nodes.map((node) => watched({ connection: addressOf(node), durable }).pubsub);
    return { sentinel, nodes, relays, engine, here: engine.pubsub, onOld, onNew };
  }

  test('a revocation that the replica has is applied, and everyone else goes on', async () => {
    const { sentinel, nodes, relays, here, onOld, onNew } = await deployment();
    const ann = await admitted(here, 'order', { tags: 'ann' });
    const [bob, eve] = [await admitted(here, 'order', { tags: 'bob' }), await member(here, 'order', 'eve')];
    relays[0].vanish();
    await onOld.revoke('ann');
    await onOld.publish('order', 'secret');
    await untilReplicated(nodes[0], nodes[1]);
    await sentinel.failover();
    await onNew.publish('order', 'later');
    for (const reader of [bob, eve]) await reader.gets('later');
    expect([bob.got, eve.got]).toEqual([0, 1].map(() => ['secret', 'later']));
    expect([await ann.ended(), ann.got]).toEqual(['REVOKED', []]);
    expect(eve.check.mock.calls.length).toBeGreaterThan(1);
  });

  test('a revocation that the failover loses is made up for by check', async () => {
    const { sentinel, nodes, relays, here, onOld, onNew } = await deployment();
    const [ann, bob] = [await member(here, 'news', 'ann'), await admitted(here, 'news', { tags: 'bob' })];
    await untilReplicated(nodes[0], nodes[1]);
    relays[0].vanish();
    relays[1].vanish();
    await sentinel.failover();
    ann.remove();
    await onOld.revoke('ann');
    expect(await keysOn(nodes[1])).toHaveLength(1);
    relays[1].heal();
    relays[1].cut();
    await expectAlive(onNew, 'news', bob);
    expect([await ann.ended(), ann.got]).toEqual(['REVOKED', []]);
  });

  test('so is one that a slow server makes at the old primary after this one has moved', async () => {
    const { sentinel, nodes, relays, engine, here, onOld, onNew } = await deployment();
    const ann = await member(here, 'news', 'ann');
    await untilReplicated(nodes[0], nodes[1]);
    await sentinel.failover();
    await until(() => ann.check.mock.calls.length > 1, 'the move');
    await expectAlive(onNew, 'news', ann);
    ann.remove();
    await onOld.revoke('ann');
    // This stands for the interruption that follows the word of a Sentinel that is later than the first.
    (await cutOff(engine, relays[1]))();
    expect(await ann.ended()).toBe('REVOKED');
  });
});

describe('on a Cluster whose node with the revocations is lost', () => {
  const nextCluster = useClusters(2, QUICK_FAILOVER);

  test.each([
    ['classic', false],
    ['sharded', true],
  ])('%s channels apply what the replica has, and repeat the checks', async (_, sharded) => {
    const { nodes, seeds } = await nextCluster();
    const engine = () => {
      const client = owned(new Redis.Cluster(seeds));
      return watched({ publisher: client, subscriber: client, sharded, durable, heartbeat: HEARTBEAT * 2 });
    };
    const timers = trackTimers();
    const there = engine().pubsub;
    await there.revoke('nobody');
    const keyCounts = await Promise.all(nodes.slice(0, 3).map(async (node) => (await keysOn(node)).length));
    const index = keyCounts.indexOf(2);
    const [master, replica] = [nodes[index], nodes[index + 3]];
    const channelsOnMaster = async () => (await master.call('PUBSUB', 'CHANNELS')).length;

    // A classic subscriber picks any node. It must not be the one that is lost, or the lost connection would tell it.
    const { here, ann } = await until(async () => {
      const { pubsub } = engine();
      const reader = await member(pubsub, 'order', 'ann');
      if ((await channelsOnMaster()) === 0) return { here: pubsub, ann: reader };
      await pubsub.close({ endIterators: true });
      await until(async () => (await channelsOnMaster()) === 0);
      return undefined;
    });
    const [bob, eve] = [await admitted(here, 'order', { tags: 'bob' }), await member(here, 'order', 'eve')];
    await untilReplicated(master, replica);
    // Her revocation stands for one that went down with the node.
    ann.remove();
    await master.kill();
    await until(async () => (await replica.call('ROLE'))[0] === 'master', 'the failover', 20_000);
    expect(await ann.ended()).toBe('REVOKED');
    await there.publish('order', 'later');
    await Promise.all([bob.gets('later'), eve.gets('later')]);
    await there.revoke('bob');
    expect(await bob.ended()).toBe('REVOKED');
    await expectAlive(there, 'order', eve);
    await eve.iterator.return();
    await until(() => timers.size === 0, 'no timer');
  });
});
