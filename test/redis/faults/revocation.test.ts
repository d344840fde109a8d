import { EventEmitter } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import Redis from 'ioredis';
import RedisMock from 'ioredis-mock';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { startRedis } from '../../../devkit/redis-server';
import { startRelay } from '../../../devkit/relay';
import { until } from '../../../devkit/until';
import { accessTo } from '../../../src/subscription/engine-access';
import { resumable } from '../../client/rig';
import { deferred, isPending, listen, publishAll, range, rejection, take } from '../../support/messages';
import {
  admitted,
  cutOff,
  durable,
  expectAlive,
  follow,
  keysOn,
  member,
  REVOCATIONS,
  trackTimers,
} from './revocation-rig';
import {
  addressOf,
  callsOf,
  CLIENTS,
  HEARTBEAT,
  owned,
  publishers,
  serverAndRelay,
  started,
  subscribers,
  watched,
} from './rig';
import { aclOf } from '../../support/acl';

/** Two engines: `here` reaches Redis through the relay, and `there` directly. */
async function twoServers(options: object = {}, args?: string[], clients = CLIENTS[0][1]) {
  const { server, relay, direct, relayed } = await serverAndRelay(args);
  const engine = watched({ ...clients(relayed), durable, heartbeat: false, ...options });
  const there = watched({ connection: direct, durable }).pubsub;
  // Otherwise closing would wait for a connection that has vanished.
  onTestFinished(() => relay.stop());
  return { server, relay, engine, here: engine.pubsub, there };
}

const BOTH_LIBRARIES = CLIENTS.filter(([name], index) => index === 0 || name.includes('node-redis'));

describe.each(BOTH_LIBRARIES)(
  'with %s, a revocation ends a subscription before any later event',
  (_, clients) => {
    test('when it was made while the server was cut off', async () => {
      const { relay, engine, here, there } = await twoServers({}, [], clients);
      const [ann, bob] = [await admitted(here, 'order', { tags: 'ann' }), await member(here, 'order', 'bob')];
      const reconnect = await cutOff(engine, relay);
      await there.revoke('ann');
      await there.publish('order', 'secret');
      reconnect();
      await bob.gets('secret');
      expect(await ann.ended()).toBe('REVOKED');
      expect(ann.got).toEqual([]);
      expect(bob.check).toHaveBeenCalledTimes(1);
    });

    test('when live events come back before the history can be read', async () => {
      const { server, direct, relayed, relay } = await serverAndRelay();
      const subscriberRelay = await started(startRelay(server));
      const engine = watched({
        publisher: owned(new Redis(relayed)),
        subscriber: owned(new Redis(addressOf(subscriberRelay))),
        heartbeat: false,
      });
      const there = watched({ connection: direct }).pubsub;
      const ann = await admitted(engine.pubsub, 'news', { tags: 'ann' });
      const bob = await admitted(engine.pubsub, 'news', { tags: 'bob' });
      const witness = await listen(engine.pubsub, 'news');
      relay.vanish();
      subscriberRelay.vanish();
      await there.revoke('ann');
      subscriberRelay.heal();
      subscriberRelay.cut();
      await engine.gapOn('news');
      await there.publish('news', 'secret');
      await witness.got(1);
      expect([ann.got, bob.got]).toEqual([[], []]);
      relay.heal();
      relay.cut();
      await bob.gets('secret');
      expect(await ann.ended()).toBe('REVOKED');
      expect(ann.got).toEqual([]);
    });

    test('when it was made during a replay, whose unread events are dropped', async () => {
      const { here, there } = await twoServers({}, [], clients);
      const after = await there.position('order');
      await publishAll(there, 'order', range(1000));
      const ann = here.asyncIterator('order', { after, maxQueue: 10 }).guard({ tags: 'ann' });
      await take(ann, 5);
      await there.revoke('ann');
      await until(() => here.stats().subscriptions === 0);
      expect((await rejection(ann.next())).code).toBe('REVOKED');
    });

    test.each(['kept', 'erased afterwards', 'replaced by one that sorts earlier'])(
      'when the subscribing connection has vanished and a replay races it, with the revocations %s',
      async (fate) => {
        // With this heartbeat, nothing but the replay itself can find out that a revocation is missing.
        const { server, relay, here, there } = await twoServers({ heartbeat: 3_600_000 }, [], clients);
        const erase = async () => server.call('DEL', ...(await keysOn(server)));
        await there.revoke('nobody');
        if (fate.startsWith('replaced')) {
          // This is the head of a primary whose clock is ahead of its successor's.
          const state = (await keysOn(server)).find((key) => key.includes(':state:'))!;
          await server.call('HSET', state, 'head', `${Date.now() + 60_000}-1-aaaaaa`);
        }
        await member(here, 'order', 'resident');
        relay.vanish(subscribers);
        await there.publish('order', 'skipped');
        const options = { after: await there.position('order'), maxQueue: 10 };
        await publishAll(there, 'order', range(1000));
        const ann = here.asyncIterator('order', options).guard({ tags: 'ann' });
        const bob = here.asyncIterator('order', options).guard({ tags: 'bob', check: () => true });
        await Promise.all([take(ann, 5), take(bob, 5)]);

        if (fate.startsWith('replaced')) await erase();
        await there.revoke('ann');
        if (fate.startsWith('erased')) await erase();
        await there.publish('order', 'secret');
        const [error, rest] = await Promise.all([rejection(take(ann, 996)), take(bob, 996)]);
        expect(error.code).toBe('REVOKED');
        expect(rest).toEqual([...range(995, 5), 'secret']);
      },
    );
  },
);

describe('a guard without a check, while it waits long for its admission', () => {
  const stall = ({ relay }) => {
    relay.vanish(publishers);
    return () => {
      relay.heal();
      relay.cut(publishers);
    };
  };

  test.each([
    ['as the first guard of a server that is cut off', false, ({ engine, relay }) => cutOff(engine, relay)],
    ['as a later guard of a server that is cut off', true, ({ engine, relay }) => cutOff(engine, relay)],
    ['because the command connection has stalled', true, stall],
  ])('%s, is ended by a revocation from that time and by no older one', async (_, isListening, interrupt) => {
    const servers = await twoServers();
    const { engine, here, there } = servers;
    await there.revoke('bob');
    await engine.connected();
    if (isListening) await admitted(here, 'order', { tags: 'keeps the engine listening' });
    const recover = await interrupt(servers);
    const [ann, bob] = ['ann', 'bob'].map((tags) => follow(here, 'order', { tags }));
    // A revocation in a guard's first quarter of a second may count as older than it.
    await sleep(300);
    await there.revoke('ann');
    recover();
    await expectAlive(there, 'order', bob);
    expect(await ann.ended()).toBe('REVOKED');
    expect(ann.got).toEqual([]);
  });
});

test('a gap before the first check has passed reloads initial behind the messages from before it', async () => {
  const { relay, engine, here, there } = await twoServers();
  const allowed = deferred();
  const options = { initial: () => ['present'], onGap: 'initial' };
  const iterator = here.asyncIterator('news', options).guard({ check: () => allowed.promise });
  const values = take(iterator, 3);
  await listen(here, 'news');
  await there.publish('news', 'old');
  await until(() => here.stats().queued === 1, 'the message');
  relay.cut(subscribers);
  await engine.gapOn('news');
  allowed.resolve(true);
  await until(() => here.stats().queued === 0, 'the queue to be read');
  await there.publish('news', 'new');
  expect(await values).toEqual(['present', 'old', 'present']);
});

test('a revocation from another database is applied, with one warning that a disconnect could lose it', async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const { server, here } = await twoServers();
  const { pubsub: elsewhere } = watched({ connection: { ...addressOf(server), db: 1 } });
  for (const tags of ['ann', 'bob']) {
    const reader = await admitted(here, 'news', { tags });
    await elsewhere.revoke(tags);
    expect(await reader.ended()).toBe('REVOKED');
  }
  expect(warn.mock.calls).toEqual([[expect.any(String), expect.stringContaining('database')]]);
});

test('a short disconnect ends nothing, calls no check and loses no durable event', async () => {
  const { relay, engine, here, there } = await twoServers();
  await there.revoke('ann');
  const [ann, bob] = [await admitted(here, 'order', { tags: 'ann' }), await member(here, 'order', 'bob')];
  for (const round of range(3)) {
    const reconnect = await cutOff(engine, relay);
    await publishAll(there, 'order', range(50, round * 50));
    reconnect();
    await Promise.all([ann, bob].map((reader) => reader.gets(round * 50 + 49)));
  }
  expect([ann.got, bob.got]).toEqual([range(150), range(150)]);
  expect(bob.check).toHaveBeenCalledTimes(1);
  expect(JSON.stringify(engine.log)).not.toContain(REVOCATIONS);
});

describe.each(BOTH_LIBRARIES)('with %s, after Redis was flushed', (_, clients) => {
  test('with no disconnect, a new guard ends nobody and revoke still works', async () => {
    const { server, here, there } = await twoServers({}, [], clients);
    const [ann, bob] = [await admitted(here, 'news', { tags: 'ann' }), await member(here, 'news', 'bob')];
    await there.revoke('nobody');
    await server.call('FLUSHALL');
    const eve = await admitted(here, 'news', { tags: 'eve' });
    await server.call('FLUSHALL');
    await there.revoke('eve');
    await there.publish('news', 'secret');
    await Promise.all([ann.gets('secret'), bob.gets('secret')]);
    expect([await eve.ended(), eve.got]).toEqual(['REVOKED', []]);
    expect(bob.check).toHaveBeenCalledTimes(1);
  });

  test('with no disconnect, a later disconnect ends nobody', async () => {
    const { server, relay, engine, here, there } = await twoServers(
      { heartbeat: HEARTBEAT * 2 },
      [],
      clients,
    );
    const ann = await admitted(here, 'news', { tags: 'ann' });
    await server.call('FLUSHALL');
    await until(async () => (await keysOn(server)).length === 2, 'a new history');
    await expectAlive(there, 'news', ann);
    (await cutOff(engine, relay))();
    await engine.gapOn('news');
    await expectAlive(there, 'news', ann);
  });

  test.each([
    ['a flush during a disconnect', (server) => server.call('FLUSHALL')],
    ['a restart without data', (server) => server.kill().then(() => server.start())],
  ])('by %s, checks decide, and guards without one end', async (_, erase) => {
    const { server, relay, engine, here, there } = await twoServers({}, [], clients);
    const [ann, bob] = [await member(here, 'news', 'ann'), await member(here, 'news', 'bob')];
    const unchecked = await admitted(here, 'news', { tags: 'eve' });
    const untagged = await admitted(here, 'news', { expiresAt: Date.now() + 60_000 });
    const reconnect = await cutOff(engine, relay);
    ann.remove();
    await there.revoke('ann');
    await erase(server);
    reconnect();
    await expectAlive(there, 'news', bob);
    await expectAlive(there, 'news', untagged);
    expect([await ann.ended(), await unchecked.ended()]).toEqual(['REVOKED', 'REVOKED']);
    expect([ann.got, unchecked.got]).toEqual([[], []]);
    expect(bob.check.mock.calls.length).toBeGreaterThan(1);
    expect(engine.errors().filter(({ code }) => code === 'REVOKED')).toHaveLength(1);
  });
});

test('after a restart from a snapshot, checks decide, and guards without one go on', async () => {
  const { server, relay, engine, here, there } = await twoServers();
  const [ann, bob] = [await member(here, 'news', 'ann'), await admitted(here, 'news', { tags: 'bob' })];
  await server.call('SAVE');
  const reconnect = await cutOff(engine, relay);
  ann.remove();
  await there.revoke('ann');
  await server.kill();
  await server.start();
  reconnect();
  await expectAlive(there, 'news', bob);
  expect([await ann.ended(), ann.got]).toEqual(['REVOKED', []]);
});

describe('checks that are repeated', () => {
  test('run sixteen at a time, and each holds its events until it has passed', async () => {
    const { server, here, there } = await twoServers();
    const answers: (() => void)[] = [];
    let isSlow = false;
    const check = () => !isSlow || new Promise((resolve) => answers.push(() => resolve(true)));
    const readers = await Promise.all(range(40).map(() => admitted(here, 'news', { tags: 'all', check })));
    const witness = await listen(here, 'news');
    isSlow = true;
    await server.call('PUBLISH', REVOCATIONS, 'unreadable');
    await there.publish('news', 'held');
    await witness.got(1);
    for (const passed of range(40)) {
      await until(() => readers.filter(({ got }) => got.length > 0).length === passed);
      await until(() => answers.length >= Math.min(40, passed + 16));
      expect(answers).toHaveLength(Math.min(40, passed + 16));
      answers[passed]();
    }
    await Promise.all(readers.map((reader) => reader.gets('held')));
  });

  test.each(['first', 'repeated'])('follow a loss during the %s check', async (which) => {
    const { server, here, there } = await twoServers();
    const stale = deferred();
    const verdicts = [...(which === 'first' ? [] : [true]), stale.promise, false];
    const ann = follow(here, 'news', { tags: 'ann', check: () => verdicts.shift() });
    const witness = await listen(here, 'news');
    if (which === 'repeated') {
      await ann.iterator.ready();
      await server.call('PUBLISH', REVOCATIONS, 'unreadable');
    }
    await until(() => verdicts.length === 1, 'the slow check');
    await server.call('PUBLISH', REVOCATIONS, 'unreadable');
    await there.publish('news', 'secret');
    await witness.got(1);
    stale.resolve(true);
    expect([await ann.ended(), ann.got]).toEqual(['REVOKED', []]);
  });
});

test.each(['{', '{"v":2,"from":"x","tags":["ann"]}', '{"v":1,"from":"x","tags":[1]}'])(
  'the unreadable revocation %s counts as a loss',
  async (body) => {
    const { server, here, there } = await twoServers();
    const [ann, bob] = [await admitted(here, 'news', { tags: 'ann' }), await member(here, 'news', 'bob')];
    await server.call('PUBLISH', REVOCATIONS, body);
    await there.publish('news', 'later');
    await bob.gets('later');
    expect([await ann.ended(), ann.got]).toEqual(['REVOKED', []]);
    expect(bob.check).toHaveBeenCalledTimes(2);
  },
);

test.each([
  ['channel', ['~*', 'resetchannels', '&news']],
  ['keys', ['~other:*', '&*']],
])('an ACL that lacks the %s fails guards and revoke, and says why', async (_, rules) => {
  const server = await started(startRedis());
  await server.call('ACL', 'SETUSER', 'app', 'on', '>secret', '+@all', ...rules);
  const { pubsub } = watched({ connection: { ...addressOf(server), username: 'app', password: 'secret' } });
  const check = vi.fn(() => true);
  const witness = await listen(pubsub, 'news');
  const ann = follow(pubsub, 'news', { tags: 'ann', check });
  await pubsub.publish('news', 'secret');
  await witness.got(1);
  expect([await ann.ended(), ann.got]).toEqual(['SUBSCRIBE_REFUSED', []]);
  expect(check).not.toHaveBeenCalled();
  const refusal = await rejection(pubsub.revoke('ann'));
  expect(refusal.code).toBe('PUBLISH_REFUSED');
  for (const { message } of [ann.error, refusal]) expect(message).toMatch(/revocations.*ACL/);
});

test('with durable.replicas, revoke resolves only once a replica holds it', async () => {
  const [server, replica] = await Promise.all([started(startRedis()), started(startRedis())]);
  const { pubsub } = watched({
    connection: addressOf(server),
    durable: { ...durable, replicas: 1 },
    publishTimeout: 60_000,
  });
  const here = watched({ connection: addressOf(server) }).pubsub;
  const ann = await admitted(here, 'news', { tags: 'ann' });
  await admitted(pubsub, 'news', { tags: 'bob' });
  await server.call('FLUSHALL');
  // This guard has an empty revocation sent, whose replicas it must not wait for.
  await admitted(pubsub, 'news', { tags: 'eve' });
  const revoking = pubsub.revoke('ann');
  await until(async () => (await server.call('INFO', 'clients')).includes('blocked_clients:1'), 'WAIT');
  expect(await isPending(revoking)).toBe(true);
  await replica.call('REPLICAOF', server.host, server.port);
  await revoking;
  const [log] = (await keysOn(replica)).filter((key) => key.includes(':log:'));
  expect(JSON.stringify(await replica.call('XRANGE', log, '-', '+'))).toContain('ann');
  expect(await ann.ended()).toBe('REVOKED');
});

describe.each([
  ['ioredis-mock', () => ({ publisher: new RedisMock(), subscriber: new RedisMock() })],
  [
    'a custom client',
    () => {
      const events = new EventEmitter();
      const client = {
        subscribe: async () => 1,
        unsubscribe: async () => 0,
        publish: async (channel, body) => events.emit('message', channel, body),
        on: (event, listener) => events.on(event, listener),
        quit() {},
      };
      return { publisher: client, subscriber: client };
    },
  ],
])('on %s', (_, clients) => {
  test('a revocation travels as a plain message', async () => {
    const shared = clients();
    const here = watched(shared).pubsub;
    const there = watched({ publisher: shared.publisher, subscriber: new RedisMock() }).pubsub;
    const [ann, bob] = [await member(here, 'news', 'ann'), await member(here, 'news', 'bob')];
    await there.revoke('ann');
    await there.publish('news', 'secret');
    await bob.gets('secret');
    expect([await ann.ended(), ann.got]).toEqual(['REVOKED', []]);
  });
});

test('with a custom publisher, which stores nothing, every gap counts as a loss', async () => {
  const { relay, direct, relayed } = await serverAndRelay();
  const client = owned(new Redis(direct));
  const publisher = { publish: (channel, body) => client.publish(channel, body), on() {}, quit() {} };
  const engine = watched({ publisher, subscriber: owned(new Redis(relayed)) });
  const here = engine.pubsub;
  const [ann, bob] = [await admitted(here, 'news', { tags: 'ann' }), await member(here, 'news', 'bob')];
  (await cutOff(engine, relay))();
  await expectAlive(here, 'news', bob);
  expect(await ann.ended()).toBe('REVOKED');
  expect(bob.check).toHaveBeenCalledTimes(2);
  await watched({ connection: direct }).pubsub.revoke('bob');
  expect(await bob.ended()).toBe('REVOKED');
});

test.each([
  ['is out of memory', 'OOM', ['CONFIG', 'SET', 'maxmemory', '1'], ['CONFIG', 'SET', 'maxmemory', '0']],
  [
    'has another password',
    'WRONGPASS',
    ['ACL', 'SETUSER', 'app', 'resetpass'],
    ['ACL', 'SETUSER', 'app', '>first'],
  ],
])(
  'a guarded client that resumes while Redis %s waits, and keeps its place',
  async (_, code, refuse, allow) => {
    const server = await started(startRedis());
    const call = ([command, ...args]: string[]) => server.call(command, ...args);
    await server.call('ACL', 'SETUSER', 'app', 'on', '>first', '~*', '&*', '+@all');
    const { pubsub } = watched({
      connection: { ...addressOf(server), username: 'app', password: 'first' },
      durable,
    });
    const source = () => pubsub.asyncIterator('order').guard({ tags: 'ann', check: () => true });
    const app = await resumable({ pubsub, source });
    app.subscribe();
    await app.logged('ready');
    await app.whileAway(async () => {
      await app.publish('order', 1, 2);
      await call(refuse);
      if (code === 'WRONGPASS') await server.call('CLIENT', 'KILL', 'USER', 'app');
    });
    await until(() => app.frames.filter(({ payload }) => payload?.extensions?.resume.accepted).length === 2);
    const refusals = async () =>
      Number(
        new RegExp(`errorstat_${code}:count=(\\d+)`).exec(await server.call('INFO', 'errorstats'))?.[1] ?? 0,
      );
    const before = await refusals();
    // Only Redis 8 refuses subscriptions at maxmemory. With other servers, the client catches up at once.
    await until(async () => app.log.length > 1 || (await refusals()) > before + 2);
    await call(allow);
    expect(await app.logged(2)).toEqual(['ready', 1, 2]);
    await watched({ connection: addressOf(server) }).pubsub.revoke('ann');
    expect(await until(() => app.log[3])).toEqual({ error: 'REVOKED' });
  },
);

test('the documented ACL is enough for guards', async () => {
  const rules = aclOf('Scripts', 'Durable');
  const { server, relay, direct, relayed } = await serverAndRelay();
  await server.call('ACL', ...rules);
  const engineAt = (address) =>
    watched({
      connection: { ...address, username: 'app', password: 'password' },
      prefix: 'app:',
      heartbeat: HEARTBEAT * 2,
    });
  const [engine, other] = [engineAt(relayed), engineAt(direct)];
  const here = engine.pubsub;
  const [ann, bob] = [await admitted(here, 'news', { tags: 'ann' }), await member(here, 'news', 'bob')];
  const reconnect = await cutOff(engine, relay);
  await other.pubsub.revoke('ann');
  reconnect();
  expect(await ann.ended()).toBe('REVOKED');
  await server.call('FLUSHALL');
  await until(async () => (await keysOn(server)).length === 2, 'a new history');
  await until(async () => (await callsOf(server, 'ping')) > 0, 'a heartbeat');
  await expectAlive(other.pubsub, 'news', bob);
  await other.pubsub.revoke('bob');
  expect(await bob.ended()).toBe('REVOKED');
  await Promise.all([here.close(), other.pubsub.close()]);
  // The log also shows what was refused and passed over, such as INFO.
  const refused = (await server.call('ACL', 'LOG')).map((entry) => entry[entry.indexOf('object') + 1]);
  expect(refused.filter((name) => !name.startsWith('client'))).toEqual([]);
});

test('a second installed copy of the package revokes, and makes guards for this one', async () => {
  const { server, here } = await twoServers();
  vi.resetModules();
  const copy = await import('../../../src/index.js');
  expect(here).not.toBeInstanceOf(copy.RedisPubSub);
  const other = new copy.RedisPubSub({ connection: addressOf(server) });
  const target = { admit: vi.fn(), setHeld() {}, deny: vi.fn() };
  accessTo(other).createGuard({ tags: 'bob' }, target).start();
  const ann = await admitted(here, 'news', { tags: 'ann' });
  await until(() => target.admit.mock.calls.length > 0);
  await Promise.all([other.revoke('ann'), here.revoke('bob')]);
  expect(await ann.ended()).toBe('REVOKED');
  expect((await until(() => target.deny.mock.calls[0]))[0].code).toBe('REVOKED');
  await other.close();
});

test('when all subscriptions have ended, no timer or channel is left, and every key expires', async () => {
  const { server, relay, engine, here, there } = await twoServers();
  await engine.connected();
  const timers = trackTimers();
  await there.revoke('nobody');
  const expiresAt = Date.now() + 3_600_000;
  const ann = await admitted(here, 'order', { tags: 'ann', expiresAt });
  const verdicts = [true, new Promise(() => {})];
  const bob = await admitted(here, 'news', { tags: 'bob', check: () => verdicts.shift() });
  const eve = here
    .asyncIterator('order')
    .guard({ tags: 'eve', check: () => true })
    .throttle(3_600_000);
  await eve.ready();
  const reconnect = await cutOff(engine, relay);
  await publishAll(there, 'order', [1, 2]);
  await there.revoke('ann');
  reconnect();
  await Promise.all([ann.ended(), take(eve, 1)]);
  await server.call('PUBLISH', REVOCATIONS, 'unreadable');
  await until(() => verdicts.length === 0, 'a check that never answers');
  expect(timers.size).toBeGreaterThan(2);
  await Promise.all([bob.iterator.return(), there.revoke('eve')]);

  await until(async () => (await server.call('PUBSUB', 'CHANNELS')).length === 0, 'no channel');
  await until(() => timers.size === 0, 'no timer');
  expect(here.stats()).toMatchObject({ subscriptions: 0, topics: 0, queued: 0, pending: 0 });
  expect(await keysOn(server)).toHaveLength(2);
  for (const key of await server.call('KEYS', '*')) expect(await server.call('PTTL', key)).toBeGreaterThan(0);
});
