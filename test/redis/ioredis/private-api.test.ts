// A later ioredis may rename any of its private fields. These tests run on copies of ioredis in which that is done.
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../../devkit/redis-cluster';
import { until } from '../../../devkit/until';
import { listen } from '../../support/messages';
import { TOPICS } from '../faults/cluster-rig';
import {
  callsOf,
  expectFlow,
  HEARTBEAT,
  owned,
  pairOf,
  serverAndRelay,
  started,
  subscribers,
  watched,
} from '../faults/rig';

const require = createRequire(join(process.cwd(), 'package.json'));
const FIELDS = [
  'stream',
  'condition',
  'commandQueue',
  'offlineQueue',
  'sendCommand',
  'slots',
  'startupNodes',
];

/** Loads a copy of ioredis in which these fields have other names. */
function ioredisWithout(fields: string[]) {
  const original = dirname(require.resolve('ioredis/package.json'));
  const copy = mkdtempSync(join(tmpdir(), 'ioredis-'));
  onTestFinished(() => rmSync(copy, { recursive: true }));
  const built = join(copy, 'built');
  cpSync(join(original, 'built'), built, { recursive: true, filter: (path) => !path.endsWith('.d.ts') });
  cpSync(join(original, 'package.json'), join(copy, 'package.json'));
  symlinkSync(dirname(original), join(copy, 'node_modules'));
  const names = new RegExp(`(?<!require\\(")\\b(${fields.join('|')})\\b`, 'g');
  for (const file of readdirSync(built, { recursive: true, encoding: 'utf8' })) {
    const path = join(built, file);
    if (file.endsWith('.js')) writeFileSync(path, readFileSync(path, 'utf8').replace(names, '$1Renamed'));
  }
  return require(built);
}

test.each([...FIELDS.slice(0, 5).map((field) => [[field]]), [FIELDS]])(
  'a client without %j publishes, subscribes and recovers from a lost connection',
  async (fields) => {
    const { server, direct } = await serverAndRelay();
    const clients = pairOf(ioredisWithout(fields), direct);
    const { pubsub, gapOn } = watched(clients);
    const listener = await listen(pubsub, 'room');
    await expectFlow(pubsub, 'room', listener);
    for (const field of fields) expect(field in clients.publisher).toBe(false);

    await server.call('CLIENT', 'KILL', 'TYPE', 'pubsub');
    await gapOn('room');
    await expectFlow(pubsub, 'room', listener);
    expect(listener.messages).toEqual(['flow 0', 'flow 1']);
  },
);

test('without access to the socket, the heartbeat keeps a live connection and replaces a silent one', async () => {
  const { server, relay, relayed } = await serverAndRelay();
  const clients = pairOf(ioredisWithout(['stream']), { ...relayed, disconnectTimeout: 50 });
  const { pubsub, gapOn, events } = watched({ ...clients, heartbeat: HEARTBEAT });
  const listener = await listen(pubsub, 'room');
  const pings = await callsOf(server, 'ping');
  await until(async () => (await callsOf(server, 'ping')) >= pings + 3, 'three heartbeats');
  expect(events('disconnected')).toEqual([]);

  relay.vanish(subscribers);
  relay.heal();
  await gapOn('room');
  await expectFlow(pubsub, 'room', listener);
});

test('a Cluster without its slot table delivers sharded messages on every master', async () => {
  const servers = await started(startCluster());
  const { Cluster } = ioredisWithout(['slots', 'startupNodes']);
  const cluster = owned(new Cluster(servers.seeds));
  const { pubsub } = watched({ publisher: cluster, sharded: true });
  for (const topic of TOPICS) await expectFlow(pubsub, topic, await listen(pubsub, topic));
  expect('slots' in cluster).toBe(false);
});
