import { readFileSync } from 'node:fs';
import { join as joinPath } from 'node:path';
import { Redis } from 'ioredis';
import { expect, it, onTestFinished } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createPresence } from '../../src/presence';
import { range, rejection } from '../support/messages';
import { afterWrites, follow, join, KEY, ownRedis, records, serverOn } from './rig';
import { aclOf, rulesOf } from '../support/acl';

const fixture = JSON.parse(readFileSync(joinPath(__dirname, 'fixtures/format-1.json'), 'utf8'));
const store = (redis) => redis.call('ZADD', fixture.key, ...fixture.records.flatMap((record) => [0, record]));

it('reads the records and messages of format 1, and passes over other messages', async () => {
  const redis = await ownRedis();
  const { presence, errors } = serverOn(redis, 600_000);
  await store(redis);
  const watcher = follow(presence.watch('issue:7'));
  expect((await watcher.sees('ada')).members).toEqual([{ id: 'ada', data: { name: 'Ada' } }]);
  expect(await presence.count('issue:7')).toBe(1);
  const unknown = ['', 'text', `2${fixture.removal.slice(1)}`, `${fixture.addition}{`];
  for (const message of [...unknown, fixture.addition]) await redis.call('PUBLISH', fixture.channel, message);
  await watcher.sees('ada', 'bob');
  await redis.call('PUBLISH', fixture.channel, fixture.removal);
  await watcher.sees('bob');
  expect(errors).toEqual([]);
});

it('writes the records and messages of format 1', async () => {
  const redis = await ownRedis();
  const listener = new Redis(redis.url);
  onTestFinished(() => listener.disconnect());
  const messages: string[] = [];
  await listener.on('message', (_, message) => messages.push(message)).subscribe(fixture.channel);
  const shapeOf = (text: string) =>
    text.replace(/\b[\da-f]{16}\b/g, 'version or session').replace(/\b\d{15}\b/g, 'deadline');

  const { presence } = serverOn(redis, 600_000);
  const ada = await join(presence, 'issue:7', 'ada', { name: 'Ada' });
  const count = 'c\t"issue:7"\t1700000000000001\t1';
  expect((await records(redis)).map(shapeOf)).toEqual([count, ...fixture.records].map(shapeOf));
  await join(presence, 'issue:7', 'bob');
  await ada.return();
  await until(() => messages.length === 3);
  expect(messages.slice(1).map(shapeOf)).toEqual([fixture.addition, fixture.removal].map(shapeOf));
  expect(await redis.call('KEYS', '*')).toEqual([fixture.key]);
  expect(await redis.call('PTTL', KEY)).toBeGreaterThan(0);
});

it('finds a change whose message never came', async () => {
  const redis = await ownRedis();
  const watcher = follow(serverOn(redis, 800).presence.watch('issue:7'));
  await watcher.sees();
  await afterWrites(redis, 3);
  await store(redis);
  await watcher.sees('ada');
});

it('keeps databases and key prefixes apart', async () => {
  const redis = await ownRedis();
  const connections = [{}, { db: 1 }, { keyPrefix: 'app:', stringNumbers: true }];
  const presences = connections.map((connection) => serverOn(redis, 600_000, { connection }).presence);
  const watchers = presences.map((presence) => follow(presence.watch('room')));
  for (const watcher of watchers) await watcher.sees();
  for (const [index, presence] of presences.entries()) await join(presence, 'room', index);
  for (const [index, watcher] of watchers.entries()) await watcher.sees(`${index}`);
  expect((await redis.call('KEYS', '*')).sort()).toEqual([KEY, `app:${KEY}`]);
});

it.each(['Redis', 'memory'])('refuses the member after the 10,000th of a room, in %s', async (kind) => {
  const presence =
    kind === 'Redis' ? serverOn(await ownRedis(), 600_000).presence : createPresence(new MemoryPubSub());
  const members = await Promise.all(range(10_000).map((id) => join(presence, 'room', id)));
  const error = await rejection(join(presence, 'room', 'late'));
  expect(error).toMatchObject({ code: 'SUBSCRIBE_REFUSED', message: expect.stringContaining('is full') });
  await join(presence, 'room', 1);
  await members[0].return();
  await join(presence, 'room', 'late');
  expect(await presence.count('room')).toBe(10_000);
});

async function userWith(rules: string[]) {
  const redis = await ownRedis();
  const isOld = (await redis.call('INFO', 'server')).includes('redis_version:6.');
  await redis.call('ACL', ...aclOf().filter((rule) => !isOld || rule !== '+quit'), ...rules);
  const options = { prefix: 'app:', connection: { username: 'app', password: 'password' } };
  return { redis, server: () => serverOn(redis, 800, options) };
}

const documentedRules = () => rulesOf('Scripts', 'Presence');

it('needs no more than the documented ACL', async () => {
  const { redis, server } = await userWith(documentedRules());
  const [one, other] = [server(), server()];
  const watcher = follow(one.presence.watch('room'));
  await join(other.presence, 'room', 'ada');
  await watcher.sees('ada');
  await afterWrites(redis, 6);
  expect(await one.presence.count('room')).toBe(1);
  await other.pubsub.close();
  await watcher.sees();
  expect([...one.errors, ...other.errors]).toEqual([]);
  const refused = (await redis.call('ACL', 'LOG')).map((entry) => entry[entry.indexOf('object') + 1]);
  expect(refused.filter((name) => !name.startsWith('client'))).toEqual([]);
});

it.each(['-evalsha', '-pexpire', '-publish', 'resetchannels'])(
  'fails a member and leaves no lasting key with %s',
  async (rule) => {
    const { redis, server } = await userWith([...documentedRules(), rule]);
    const error = await rejection(join(server().presence, 'room', 'ada'));
    expect(error).toMatchObject({ code: 'SUBSCRIBE_REFUSED', message: expect.stringContaining('ACL') });
    expect(await redis.call('PTTL', `app:${KEY}`)).not.toBe(-1);
  },
);
