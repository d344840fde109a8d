import { describe, expect, test } from 'vitest';
import { startRedis } from '../../../devkit/redis-server';
import { startStableName } from '../../../devkit/stable-name';
import { until } from '../../../devkit/until';
import { listen, rejection } from '../../support/messages';
import { enginesOn, ioredisEnginesOn, TOPICS, useClusters } from './cluster-rig';
import { addressOf, expectFlow, HEARTBEAT, LIBRARIES, owned, started, watched } from './rig';
import { ALL_CLIENTS } from './wrapped-clients';

const FULL = 'ERR max number of clients reached';

/** Takes a server's only place for a client. Gives a function that makes room again. */
async function fill(server) {
  const admin = owned(new LIBRARIES[0][1](addressOf(server)));
  await admin.config('SET', 'maxclients', '1');
  return () => admin.config('SET', 'maxclients', '100');
}

describe.each(ALL_CLIENTS)('with %s', (_, clients) => {
  test('a server at maxclients gives its own reason, and is used once it has room', async () => {
    const server = await started(startRedis());
    const makeRoom = await fill(server);
    const { pubsub, errors } = watched({ ...clients(addressOf(server)), publishTimeout: 1000 });
    const listening = listen(pubsub, 'news');
    expect((await rejection(pubsub.publish('news', 1))).cause.message).toContain(FULL);
    expect(errors().map(({ message }) => message)).toContain(FULL);
    await makeRoom();
    await until(() => pubsub.stats().connected);
    await expectFlow(pubsub, 'news', await listening);
  });

  test('a refused SELECT stores nothing in database 0, and stops no plain topic', async () => {
    const server = await started(startRedis());
    await server.call('ACL', 'SETUSER', 'default', '-select');
    const { pubsub } = watched({
      ...clients({ ...addressOf(server), db: 3 }),
      durable: { topics: ['order'] },
    });
    const refusals = await Promise.all([pubsub.publish('order', 1), listen(pubsub, 'order')].map(rejection));
    expect(refusals.map(({ code }) => code)).toEqual(['PUBLISH_REFUSED', 'SUBSCRIBE_REFUSED']);
    for (const { message } of refusals) expect(message).toContain('database');
    await expectFlow(pubsub, 'news', await listen(pubsub, 'news'));

    await server.call('ACL', 'SETUSER', 'default', '+select');
    await pubsub.publish('order', 2);
    expect((await server.call('INFO', 'keyspace')).match(/^db\d+/gm)).toEqual(['db3']);
  });
});

describe('a Cluster', () => {
  const nextCluster = useClusters(6);

  test('is found again when every node has a new address behind the start-up name', async () => {
    const [old, next] = await Promise.all([nextCluster(), nextCluster()]);
    const name = await started(startStableName(old.seeds[0]));
    const behindName = { ...old, seeds: [addressOf(name)] };
    const engines = [false, true].flatMap((sharded) => enginesOn(behindName, { sharded }));
    for (const [, Client] of LIBRARIES) {
      const client = owned(new Client.Cluster(behindName.seeds, { clusterNodeRetryStrategy: () => 60_000 }));
      engines.push({ ...watched({ publisher: client, subscriber: client }), name: 'retrying nodes' });
    }
    const topicOf = (index: number) => `news${index}`;
    const listeners = await Promise.all(engines.map(({ pubsub }, index) => listen(pubsub, topicOf(index))));
    await Promise.all(old.nodes.map((node) => node.kill()));
    await until(() => engines.every(({ pubsub }) => !pubsub.stats().connected));
    name.pointAt(next.seeds[0]);
    for (const [index, { pubsub, gapOn }] of engines.entries()) {
      await gapOn(topicOf(index));
      await expectFlow(pubsub, topicOf(index), listeners[index]);
    }
  });

  test('is found again when its old nodes are silent and its name takes long to resolve', async () => {
    const [old, next] = await Promise.all([nextCluster(), nextCluster()]);
    const name = await started(startStableName(old.seeds[0]));
    const engines = LIBRARIES.map(([library, Client]) => {
      // The connection to an old node ends while the name is being looked up.
      const client = owned(
        new Client.Cluster([{ host: 'redis.test', port: name.port }], {
          dnsLookup: (_host, done) => setTimeout(() => done(null, name.host), 600),
          slotsRefreshTimeout: 500,
          redisOptions: { disconnectTimeout: 300 },
        }),
      );
      return watched({ publisher: client, subscriber: client, prefix: library, heartbeat: HEARTBEAT });
    });
    const listeners = await Promise.all(engines.map(({ pubsub }) => listen(pubsub, 'news')));
    for (const node of old.nodes) node.freeze();
    name.pointAt(next.seeds[0]);
    for (const [index, { pubsub, gapOn }] of engines.entries()) {
      await gapOn('news');
      await expectFlow(pubsub, 'news', listeners[index]);
    }
  });

  test('whose nodes have passwords of their own is given each its own', async () => {
    const { nodes } = await nextCluster();
    const seeds = nodes.map((node, index) => ({ ...addressOf(node), password: `secret${index}` }));
    for (const [index, node] of nodes.entries())
      await node.call('CONFIG', 'SET', 'requirepass', `secret${index}`);
    for (const { pubsub, errors } of ioredisEnginesOn({ seeds } as any, { sharded: true })) {
      for (const topic of TOPICS) await expectFlow(pubsub, topic, await listen(pubsub, topic));
      expect(errors()).toEqual([]);
    }
  });

  test('at maxclients gives its own reason', async () => {
    const cluster = await nextCluster();
    await Promise.all(cluster.nodes.map(fill));
    for (const { errors } of enginesOn(cluster)) {
      await until(
        () => errors().some(({ message }) => message.includes('max number of clients')),
        'the reason',
      );
    }
  });
});
