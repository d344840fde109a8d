import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../../devkit/redis-cluster';
import { startSentinel } from '../../../devkit/redis-sentinel';
import { startRedis } from '../../../devkit/redis-server';
import { ROOT } from '../../../devkit/run';
import { until } from '../../../devkit/until';
import { listen, nextTurn, open, publishAll, range, rejection } from '../../support/messages';
import { addressOf, callsOf, CLIENTS, LIBRARIES, pairOf, serverAndRelay, started, watched } from './rig';

// Far beyond every wait of ours, so that only close() itself can end the work.
const LONG_TIMEOUTS = { publishTimeout: 600_000, heartbeat: 600_000 };

describe.each(CLIENTS)('with %s', (_, clients) => {
  test('close() first sends what it has accepted, even before it has connected', async () => {
    const { server, direct } = await serverAndRelay();
    const { pubsub } = watched(clients(direct));
    const published = publishAll(pubsub, 'n', range(500));
    expect(await pubsub.close()).toEqual(['OK', 'OK']);
    await published;
    expect(await callsOf(server, 'publish')).toBe(500);
  });

  test('a client that gives up ends subscriptions and publishes with CLOSED', async () => {
    const { server, direct } = await serverAndRelay();
    const retryStrategy = (attempt: number) => (attempt < 3 ? 10 : null);
    const { pubsub, events, connected, disconnected } = watched({
      ...clients({ ...direct, retryStrategy }),
      ...LONG_TIMEOUTS,
    });
    const iterator = await open(pubsub, 'iterated');
    const listener = await listen(pubsub, 'listened');
    await connected();
    await server.kill();
    await disconnected();
    const work = [iterator.next(), pubsub.publish('n', 1), listen(pubsub, 'new')];
    for (const error of await Promise.all(work.map(rejection))) expect(error.code).toBe('CLOSED');
    expect(events('error').find(({ topic }) => topic === 'listened').error.code).toBe('CLOSED');
    pubsub.unsubscribe(listener.id);
    expect((await rejection(pubsub.publish('n', 2))).code).toBe('CLOSED');
    expect((await rejection(listen(pubsub, 'later'))).code).toBe('CLOSED');
    expect(pubsub.stats()).toMatchObject({ connected: false, subscriptions: 0, pending: 0 });
  });
});

test.each(LIBRARIES)('an %s subscriber that its owner disconnects ends its iterators', async (_, Client) => {
  const supplied = pairOf(Client, (await serverAndRelay()).direct);
  const iterator = await open(watched(supplied).pubsub, 'news');
  supplied.subscriber.disconnect();
  expect((await rejection(iterator.next())).code).toBe('CLOSED');
});

test('close() returns and settles all work, whatever state the connections are in', async () => {
  const states = {
    async down({ server }, engine) {
      await engine.connected();
      await server.kill();
      await engine.disconnected();
      return 'CLOSED';
    },
    async silent({ relay }, engine) {
      await engine.connected();
      relay.vanish();
      return 'PUBLISH_UNCONFIRMED';
    },
    async handshaking({ relay }) {
      relay.vanish();
      return 'CLOSED';
    },
  };
  const cases = Object.entries(states).flatMap(([state, reach]) =>
    CLIENTS.flatMap(([name, clients]) =>
      [false, true].map((keepClients) => ({ name: `${state}, ${name}`, reach, clients, keepClients })),
    ),
  );
  const places: any[] = [];
  for (const _ of cases) places.push(await serverAndRelay());

  // Together, because each waits out the same few seconds.
  await Promise.all(
    cases.map(async ({ name, reach, clients, keepClients }, i) => {
      const engine = watched({ ...clients(places[i].relayed), ...LONG_TIMEOUTS, keepClients });
      const code = await reach(places[i], engine);
      const work = [engine.pubsub.publish('n', 1), listen(engine.pubsub, 'n')].map(rejection);
      await nextTurn();
      expect(await until(() => engine.pubsub.close(), `close(): ${name}`)).toEqual(['OK', 'OK']);
      expect([name, ...(await Promise.all(work)).map((error) => error.code)]).toEqual([name, code, 'CLOSED']);
    }),
  );
});

describe('after close() the process exits by itself', () => {
  async function closeAfter(fault: () => unknown, options: object) {
    const fixture = join(__dirname, 'fixtures/close-and-exit.ts');
    const args = ['--require', 'tsx/cjs', fixture, JSON.stringify({ ...options, ...LONG_TIMEOUTS })];
    const child = spawn(process.execPath, args, { cwd: ROOT });
    onTestFinished(() => void child.kill('SIGKILL'));
    let output = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
    const closed = once(child, 'close');
    await until(() => output, 'the program to start', 20_000);
    await fault();
    child.stdin.end();
    const [status] = await until(() => closed, 'the program to exit');
    return { status, output };
  }

  test.each<[string, () => Promise<[any[], object]>]>([
    [
      'one server',
      async () => {
        const server = await started(startRedis());
        return [[server], { connection: addressOf(server) }];
      },
    ],
    [
      'Sentinel',
      async () => {
        const { nodes, sentinels, name } = await started(startSentinel());
        return [nodes, { connection: { sentinels, name } }];
      },
    ],
    [
      'a sharded Cluster',
      async () => {
        const { nodes, seeds } = await started(startCluster());
        return [nodes, { seeds, sharded: true }];
      },
    ],
  ])('on %s that is healthy, dead or frozen', async (_, start) => {
    const failed = expect.stringMatching(/^ready\n(CLOSED|PUBLISH_UNCONFIRMED),CLOSED\n$/);
    const outcomes = { healthy: 'ready\nok,CLOSED\n', kill: failed, freeze: failed };
    await Promise.all(
      Object.entries(outcomes).map(async ([fault, output]) => {
        const [nodes, options] = await start();
        const result = await closeAfter(() => Promise.all(nodes.map((node) => node[fault]?.())), options);
        expect({ fault, ...result }).toEqual({ fault, status: 0, output });
      }),
    );
  });
});
