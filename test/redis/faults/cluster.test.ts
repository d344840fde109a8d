import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../../devkit/redis-cluster';
import type { RedisServer } from '../../../devkit/redis-server';
import { startRelay } from '../../../devkit/relay';
import { listen, nextTurn, open, range, rejection } from '../../support/messages';
import { enginesOn, useClusters } from './cluster-rig';
import { expectFlow, expectHidden, HEARTBEAT, LIBRARIES, owned, started, watched } from './rig';

// A node learns its own address from its peers, and a lone one has none.
const ALONE = ['--cluster-announce-ip', '127.0.0.1'];

const threeMasters = useClusters(5);
const oneMaster = useClusters(2, { masters: 1, args: ALONE });
const withPassword = useClusters(2, { masters: 1, args: [...ALONE, '--requirepass', 'right'] });

async function holderOf(nodes: RedisServer[], channel: string) {
  for (const node of nodes) if ((await node.call('PUBSUB', 'NUMSUB', channel))[1] > 0) return node;
  throw new Error(`No node holds ${channel}`);
}

test("one publisher's order on a topic is kept, classic or sharded", async () => {
  const cluster = await threeMasters();
  for (const { pubsub } of [...enginesOn(cluster), ...enginesOn(cluster, { sharded: true })]) {
    const listener = await listen(pubsub, 'n');
    for (const n of range(3000)) {
      void pubsub.publish('n', n);
      if (n % 7 === 0) await nextTurn();
    }
    expect(await listener.got(3000)).toEqual(range(3000));
    await pubsub.close();
  }
});

test.each([
  ['kill', 0],
  ['freeze', 1],
  ['freeze', 2],
])("the subscriber's node is replaced after a %s, with a gap (client %i)", async (fault, library) => {
  const cluster = await threeMasters();
  const { pubsub, name, gaps, gapOn } = enginesOn(cluster, { heartbeat: HEARTBEAT })[library];
  const plain = await listen(pubsub, 'news');
  const matched = await listen(pubsub, 'room.*', { pattern: true });
  await expectFlow(pubsub, 'news', plain);
  await (await holderOf(cluster.nodes, `${name}news`))[fault]();
  await gapOn('news');
  await expectFlow(pubsub, 'news', plain);
  await expectFlow(pubsub, 'room.1', matched);
  expect(gaps()).toEqual({ topics: ['news'], patterns: ['room.*'] });
});

test('retries back off while the Cluster is down, and work resumes when it is back', async () => {
  const cluster = await oneMaster();
  const [node] = cluster.nodes;
  const engines = enginesOn(cluster, { publishTimeout: 2000 });
  const listeners = await Promise.all(engines.map(({ pubsub }) => listen(pubsub, 'news')));
  await node.kill();
  let attempts = 0;
  const counter = createServer((socket) => (attempts++, socket.destroy())).listen(node.port, node.host);
  onTestFinished(() => void counter.close());

  await Promise.all(engines.map(({ pubsub }) => rejection(pubsub.publish('news', 1))));
  await new Promise((resolve) => counter.close(resolve));
  // A client of ioredis by itself makes hundreds of attempts a second.
  expect(attempts).toBeGreaterThan(0);
  expect(attempts).toBeLessThan(75 * engines.length);

  await node.start();
  for (const [i, { pubsub, gapOn, connected }] of engines.entries()) {
    await gapOn('news');
    await connected();
    await expectFlow(pubsub, 'news', listeners[i]);
    expect(listeners[i].messages).toHaveLength(1);
  }
});

test.each(LIBRARIES)('a wrong password on %s refuses work, and shows nowhere', async (_, Client) => {
  const { seeds } = await withPassword();
  const publisher = owned(new Client.Cluster(seeds, { redisOptions: { password: 'wrong-s3cret' } }));
  const { pubsub, log } = watched({ publisher });
  const refusals = await Promise.all([listen(pubsub, 'a'), pubsub.publish('a', 1)].map(rejection));
  expect(refusals.map(({ code }) => code)).toEqual(['SUBSCRIBE_REFUSED', 'PUBLISH_REFUSED']);
  expectHidden('wrong-s3cret', [log, refusals]);
});

test('a Cluster client that gives up ends subscriptions and publishes with CLOSED', async () => {
  const { nodes, seeds } = await oneMaster();
  const engines = LIBRARIES.map(([, Client]) =>
    watched({ publisher: owned(new Client.Cluster(seeds, { clusterRetryStrategy: () => null })) }),
  );
  const iterators = await Promise.all(engines.map(({ pubsub }) => open(pubsub, 'news')));
  await nodes[0].kill();
  for (const iterator of iterators) expect((await rejection(iterator.next())).code).toBe('CLOSED');
  for (const { pubsub } of engines) expect((await rejection(pubsub.publish('news', 1))).code).toBe('CLOSED');
});

test.each(LIBRARIES)(
  'a Cluster of %s whose ready check is never answered connects again',
  async (_, Client) => {
    const [node] = (await started(startCluster({ masters: 1, args: ALONE }))).nodes;
    const relay = await started(startRelay(node));
    const client = owned(
      new Client.Cluster([{ host: relay.host, port: relay.port }], {
        natMap: { [`${node.host}:${node.port}`]: { host: relay.host, port: relay.port } },
        redisOptions: { disconnectTimeout: 50 },
      }),
    );
    // The client has its slots by now, and sends the ready check next.
    client.once('refresh', () => relay.vanish());
    client.once('close', () => relay.heal());
    const { pubsub } = watched({ publisher: client, subscriber: client, heartbeat: HEARTBEAT });
    await expectFlow(pubsub, 'news', await listen(pubsub, 'news'));
  },
);

test.each(LIBRARIES)(
  'a Cluster of %s stays usable if its ready check is answered just after the engine gave up on it',
  async (_, Client) => {
    const { nodes, seeds } = await threeMasters();
    const client = owned(new Client.Cluster(seeds));
    let hasFrozen = false;
    client.on('+node', (node) => {
      const send = node.sendCommand.bind(node);
      node.sendCommand = (command, ...rest) => {
        if (!hasFrozen && node.status === 'ready' && command.name === 'cluster') {
          hasFrozen = true;
          for (const server of nodes) server.freeze();
          client.once('-node', () => nodes.forEach((server) => server.thaw()));
        }
        return send(command, ...rest);
      };
    });
    const { pubsub } = watched({ publisher: client, subscriber: client, heartbeat: HEARTBEAT });
    await expectFlow(pubsub, 'news', await listen(pubsub, 'news'));
    expect(hasFrozen).toBe(true);
    expect(await client.set('own', 'work')).toBe('OK');
  },
);
