import { describe, expect, test } from 'vitest';
import { startRedis } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';
import { listen, open, publishAll, range, rejection, take } from '../../support/messages';
import { callsOf, CLIENTS, HEARTBEAT, publishers, serverAndRelay, started, subscribers } from '../faults/rig';
import { durable, durableOn, expectLost, keyOf, nearAndFar, storedIn } from './fault-rig';

describe.each(CLIENTS)('with %s', (_, clients) => {
  test('a subscriber that was cut off misses nothing, and reports what it recovered', async () => {
    const { server, relay, relayed } = await serverAndRelay();
    const near = durableOn(server);
    const far = durable(clients(relayed));
    const iterator = await open(far.pubsub, 'n');
    const listener = await listen(far.pubsub, 'n');
    await near.pubsub.publish('n', 0);
    await listener.got(1);

    relay.vanish(subscribers);
    await publishAll(near.pubsub, 'n', range(600, 1));
    relay.heal();
    relay.cut(subscribers);
    await until(() => far.events('recovered').length > 0);
    await near.pubsub.publish('n', 601);

    expect(await take(iterator, 602)).toEqual(range(602));
    expect(await listener.got(602)).toEqual(range(602));
    expect(far.events('recovered')).toEqual([{ type: 'recovered', topics: ['n'], replayed: 600 }]);
    expect(far.events('gap')).toEqual([]);
  });

  test('a publish whose reply was lost is stored and delivered once', async () => {
    const { server, relay, relayed } = await serverAndRelay();
    const near = durableOn(server);
    const far = durable(clients(relayed));
    const durably = await listen(near.pubsub, 'n');
    const plainly = await listen(near.pubsub, 'n*', { pattern: true });
    await far.pubsub.publish('n', 0);

    relay.dropReplies(publishers);
    const published = publishAll(far.pubsub, 'n', [1, 2]);
    await durably.got(3);
    await near.pubsub.publish('n', 3);
    relay.heal();
    relay.cut();
    await published;
    await far.pubsub.publish('n', 4);

    expect(await durably.got(5)).toEqual(range(5));
    expect(await plainly.got(5)).toEqual(range(5));
    expect(await storedIn(server, 'n')).toEqual(range(5));
  });
});

test('a publish whose reply was lost is stored once, even if the hash was evicted meanwhile', async () => {
  const { server, relay, far } = await nearAndFar({ heartbeat: false });
  await far.pubsub.publish('n', 0);
  relay.dropReplies(publishers);
  const published = far.pubsub.publish('n', 1);
  await until(async () => (await storedIn(server, 'n')).length === 2);
  await server.call('DEL', await keyOf(server, 'state', 'n'));
  relay.heal();
  relay.cut();
  await published;
  expect(await storedIn(server, 'n')).toEqual([0, 1]);
});

test('a publish whose reply was lost is not repeated once Redis may have forgotten it', async () => {
  const { server, relay, near, far } = await nearAndFar({ heartbeat: false, durable: { ttl: 100 } });
  const plainly = await listen(near.pubsub, 'n*', { pattern: true });
  await far.pubsub.publish('n', 0);
  relay.dropReplies(publishers);
  const failure = rejection(far.pubsub.publish('n', 1));
  await plainly.got(2);
  await until(async () => (await server.call('DBSIZE')) === 0);
  relay.heal();
  relay.cut();
  expect((await failure).code).toBe('PUBLISH_UNCONFIRMED');
  await far.pubsub.publish('n', 2);
  expect(await plainly.got(3)).toEqual(range(3));
});

test('the last message before a quiet spell comes without another after it', async () => {
  const { relay, near, far } = await nearAndFar();
  const iterator = await open(far.pubsub, 'n');
  relay.vanish(subscribers);
  await near.pubsub.publish('n', 'last');
  relay.heal();
  expect(await take(iterator, 1)).toEqual(['last']);
});

describe('after a crash', () => {
  test('with an append-only file, subscribers and cursors go on', async () => {
    const args = ['--appendonly', 'yes', '--appendfsync', 'always'];
    const { server, relay, near, far } = await nearAndFar({}, args);
    const after = await near.pubsub.position('n');
    const [current, behind] = await Promise.all([listen(near.pubsub, 'n'), listen(far.pubsub, 'n')]);
    const empty = await listen(far.pubsub, 'empty');
    relay.vanish();
    await publishAll(near.pubsub, 'n', range(5));
    await server.kill();
    const meanwhile = publishAll(near.pubsub, 'n', range(5, 5));
    await server.start();
    await meanwhile;
    relay.heal();
    relay.cut();
    await near.pubsub.publish('empty', 'first');

    expect(await current.got(10)).toEqual(range(10));
    expect(await behind.got(10)).toEqual(range(10));
    expect(await empty.got(1)).toEqual(['first']);
    expect(await take(await open(near.pubsub, 'n', { after }), 10)).toEqual(range(10));
    expect([...near.codes(), ...far.codes()]).toEqual([]);
  });

  test('without persistence, an iterator gets HISTORY_LOST, and a listener is told and goes on', async () => {
    const server = await started(startRedis());
    const { pubsub, codes } = durableOn(server);
    const iterator = await open(pubsub, 'n');
    const listener = await listen(pubsub, 'n');
    await publishAll(pubsub, 'n', [0, 1]);
    await listener.got(2);
    await server.kill();
    await server.start();
    await publishAll(pubsub, 'n', [2, 3, 4]);

    expect(await take(iterator, 2)).toEqual([0, 1]);
    await expectLost(iterator);
    expect(await listener.got(5)).toEqual(range(5));
    expect(codes()).toContain('HISTORY_LOST');
  });
});

test('FLUSHALL costs a connected subscriber nothing, and gives one that was away HISTORY_LOST', async () => {
  const { server, relay, near, far } = await nearAndFar();
  const [connected, away] = await Promise.all([open(near.pubsub, 'n'), open(far.pubsub, 'n')]);
  await near.pubsub.publish('n', 0);
  const after = await near.pubsub.position('n');
  await take(away, 1);
  relay.vanish();
  await near.pubsub.publish('n', 1);
  await server.call('FLUSHALL');
  await publishAll(near.pubsub, 'n', [2, 3, 4]);
  relay.heal();
  relay.cut();

  expect(await take(connected, 5)).toEqual(range(5));
  await expectLost(away);
  await expectLost(near.pubsub.asyncIterator('n', { after }));
});

describe('when Redis evicts', () => {
  async function evict(kind: 'log' | 'state') {
    const server = await started(startRedis());
    const { pubsub } = durableOn(server);
    const live = await open(pubsub, 'n');
    const early = await pubsub.position('n');
    await publishAll(pubsub, 'n', [0, 1]);
    const late = await pubsub.position('n');
    expect(await server.call('DEL', await keyOf(server, kind, 'n'))).toBe(1);
    await pubsub.publish('n', 2);
    expect(await take(live, 3)).toEqual(range(3));
    expect(await take(pubsub.asyncIterator('n', { after: late }), 1)).toEqual([2]);
    return pubsub.asyncIterator('n', { after: early });
  }

  test('the hash alone, nothing is lost', async () => {
    expect(await take(await evict('state'), 3)).toEqual(range(3));
  });

  test('the stream alone, only those who needed it get HISTORY_LOST', async () => {
    await expectLost(await evict('log'));
  });
});

test('at maxmemory a publish is refused with nothing written, and history can still be read', async () => {
  const server = await started(startRedis());
  const { pubsub } = durableOn(server);
  const after = await pubsub.position('n');
  const plainly = await listen(pubsub, '*', { pattern: true });
  await open(pubsub, 'n');
  await pubsub.publish('n', 0);
  const state = await keyOf(server, 'state', 'n');
  const before = await server.call('HGETALL', state);

  await server.call('CONFIG', 'SET', 'maxmemory', 1);
  for (const topic of ['n', 'new']) {
    const refusal = await rejection(pubsub.publish(topic, 'refused'));
    expect(refusal).toMatchObject({ code: 'PUBLISH_REFUSED', message: expect.stringContaining('maxmemory') });
  }
  expect(await server.call('HGETALL', state)).toEqual(before);
  expect(await server.call('DBSIZE')).toBe(2);
  const replay = pubsub.asyncIterator('n', { after });
  expect(await take(replay, 1)).toEqual([0]);

  await server.call('CONFIG', 'SET', 'maxmemory', 0);
  await pubsub.publish('n', 1);
  expect(await take(replay, 1)).toEqual([1]);
  expect(await plainly.got(2)).toEqual([0, 1]);
});

describe('an ACL', () => {
  async function restricted() {
    const server = await started(startRedis());
    const allow = (...rules: string[]) =>
      server.call('ACL', 'SETUSER', 'app', 'on', '>pw', '~*', 'allchannels', '+@all', ...rules);
    await allow();
    const connection = { host: server.host, port: server.port, username: 'app', password: 'pw' };
    return { server, allow, ...durable({ connection }) };
  }
  const RULES = [
    ...['xadd', 'xtrim', 'hset', 'hget', 'hmget', 'pexpire', 'publish', 'time'].map((name) => [`-${name}`]),
    ['resetchannels', '&n'],
    ['resetchannels', '&__durable:*'],
  ];

  test.each([
    ['from the start', []],
    ['after it had worked', [0]],
  ])('that forbids part of the script %s leaves nothing half written', async (_, earlier) => {
    const { server, allow, pubsub } = await restricted();
    await publishAll(pubsub, 'n', earlier);
    for (const rules of RULES) {
      await allow(...rules);
      expect((await rejection(pubsub.publish('n', rules))).code).toBe('PUBLISH_REFUSED');
      expect(await storedIn(server, 'n')).toEqual(earlier);
    }
    await allow();
    await pubsub.publish('n', 1);
    expect(await storedIn(server, 'n')).toEqual([...earlier, 1]);
  });

  test('that forbids the markers or the script refuses the subscription, and leaves none behind', async () => {
    const { server, allow, pubsub } = await restricted();
    for (const rules of [['resetchannels', '&n'], ['-evalsha']]) {
      await allow(...rules);
      expect((await rejection(listen(pubsub, 'n'))).code).toBe('SUBSCRIBE_REFUSED');
      await until(async () => (await server.call('PUBSUB', 'CHANNELS')).length === 0);
    }
  });
});

test('every key expires, whether publishing, subscribing or asking for a position made it', async () => {
  const server = await started(startRedis());
  const { pubsub } = durableOn(server, { durable: { ttl: 600 } });
  await pubsub.publish('published', 1);
  await pubsub.position('asked');
  pubsub.unsubscribe((await listen(pubsub, 'subscribed')).id);
  expect(await server.call('INFO', 'keyspace')).toContain('keys=4,expires=4');
  await until(async () => (await server.call('KEYS', '*')).length === 0);
});

test("a topic that is idle for longer than ttl stays resumable under a client's keyPrefix", async () => {
  const { server, relay, relayed } = await serverAndRelay();
  const connection = { ...relayed, keyPrefix: 'app:' };
  const { pubsub, events } = durable({ connection, heartbeat: HEARTBEAT, durable: { ttl: 600 } });
  const iterator = await open(pubsub, 'n');
  await pubsub.publish('n', 0);
  await until(async () => !(await keyOf(server, 'log', 'n')), 'the stream to expire');
  const renewals = await callsOf(server, 'pexpire');
  await until(async () => (await callsOf(server, 'pexpire')) > renewals);
  expect(await server.call('KEYS', '*')).toEqual([expect.stringMatching(/^app:__durable:1:.*:state:n$/)]);
  relay.cut();
  await until(() => events('recovered').length > 0);
  await pubsub.publish('n', 1);
  expect(await take(iterator, 2)).toEqual([0, 1]);
});
