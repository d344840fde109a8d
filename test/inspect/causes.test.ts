// Each way in which a subscriber can get nothing, as another server sees it.
import { buildSchema, subscribe } from 'graphql';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startRelay } from '../../devkit/relay';
import { until } from '../../devkit/until';
import { MemoryPubSub, where, withFilter } from '../../src';
import { createLive } from '../../src/live';
import { createPresence } from '../../src/presence';
import { addressOf, started } from '../redis/faults/rig';
import { serveInMemory } from '../server/memory-transport';
import { deferred, open, publishAll, range, take, throwing } from '../support/messages';
import { never, pair, showsOn, useRedis } from './rig';

const redis = useRedis();
const NEWS = { topic: 'news' };
const USER = { tag: 'user:7' };
const THREE = range(3).map((id) => ({ id, text: 'secret' }));
const read = (iterator) => void iterator.next().catch(() => {});
const counts = (received, filtered, dropped, queued, yielded) => ({
  received,
  filtered,
  dropped,
  queued,
  yielded,
});

describe('an iterator', () => {
  test('that was never read, and then is on the wrong topic', async () => {
    const { pubsub, other, shows } = await pair(redis());
    const iterator = pubsub.asyncIterator('new').guard({ tags: 'user:7' });
    await shows(USER, { state: 'subscribing', cause: 'never-read', topics: ['new'], tags: ['user:7'] });
    read(iterator);
    await other.publish('news', 1);
    await shows(USER, { state: 'live', cause: 'no-messages', topics: ['new'], received: 0 });
    await shows(NEWS);
    const [{ since }] = (await other.inspect(USER)).subscriptions as any;
    expect(Date.now() - since).toSatisfy((age) => age >= 0 && age < 60_000);
  });

  test('that Redis has not confirmed', async () => {
    const { pubsub, shows } = await pair(redis(), { heartbeat: false });
    // The server still hears questions, but Redis doesn't hear its SUBSCRIBE.
    const { stream } = pubsub.getSubscriber() as any;
    stream.cork();
    stream.cork();
    read(pubsub.asyncIterator('news'));
    await shows(NEWS, { state: 'subscribing', cause: 'unconfirmed' });
    stream.uncork();
    stream.uncork();
    await shows(NEWS, { state: 'live' });
  });

  test.each([
    ['hangs', never, { state: 'checking', cause: 'check-pending' }],
    ['throws', throwing(new Error('secret')), { state: 'checking', cause: 'check-failing' }],
    ['refuses', () => false, { state: 'ended', reason: 'REVOKED', cause: 'check-refused' }],
  ])('whose check %s', async (_, check, expected) => {
    const { pubsub, shows } = await pair(redis());
    read(pubsub.asyncIterator('news').guard({ tags: 'user:7', check }));
    await shows(USER, expected);
  });

  test('whose guard holds while its database is down', async () => {
    const { pubsub, other, shows } = await pair(redis());
    let check = () => true;
    const iterator = pubsub.asyncIterator('news').guard({ check: () => check(), recheckEvery: 10 });
    await iterator.ready();
    check = throwing(new Error('down'));
    await shows(NEWS, { state: 'held', cause: 'check-failing' });
    read(iterator);
    await other.publish('news', 1);
    await shows(NEWS, { state: 'held', ...counts(1, 0, 0, 1, 0) });
  });

  test('whose server is cut off, which only that server can say', async () => {
    const relay = await started(startRelay(redis()));
    const { pubsub, other } = await pair(redis(), { connection: addressOf(relay) });
    await open(pubsub, 'news');
    await pubsub.asyncIterator('news').guard({ tags: 'user:7' }).ready();
    await relay.stop();
    await until(() => !pubsub.stats().connected);
    const [own, seen] = await Promise.all([pubsub.inspect(), other.inspect()]);
    expect(own).toMatchObject({
      problem: expect.stringContaining('could not be reached'),
      subscriptions: [
        { state: 'live', cause: 'disconnected' },
        { state: 'held', cause: 'revocations-unheard' },
      ],
    });
    expect(seen.servers).toContainEqual({ server: own.servers[0]!.server, missing: true, matched: 0 });
  });

  const filtered = { cause: 'all-filtered', ...counts(3, 3, 0, 0, 0) };
  const withOptions = (options) => (pubsub) => pubsub.asyncIterator('news', options);
  describe.each([undefined, { topics: 'news' }])('with durable %j', (durable) => {
    test.each([
      ['a filter', withOptions({ filter: () => false }), filtered],
      ['an async filter', withOptions({ filter: async () => false }), filtered],
      ['a filter that throws', withOptions({ filter: throwing(new Error()), onGap: 'ignore' }), filtered],
      ['where', withOptions({ filter: where({ id: 9 }) }), filtered],
      ['where on two topics', (p) => p.asyncIterator(['news', 'b'], { filter: where({ id: 9 }) }), filtered],
      ['withFilter', (p) => withFilter(withOptions({}), () => false)(p), filtered],
      ['withFilter after map', (p) => withFilter(withOptions({ map: String }), () => false)(p), filtered],
      [
        'a hung filter',
        withOptions({ filter: never }),
        { cause: 'filter-pending', ...counts(3, 0, 0, 3, 0) },
      ],
      ['a hung map', withOptions({ map: never }), { cause: 'map-pending', ...counts(3, 0, 0, 3, 0) }],
      ['a hung initial', withOptions({ initial: never }), { cause: 'initial-pending', queued: 3 }],
    ])('that has %s', async (_, make, expected) => {
      const { pubsub, other, shows } = await pair(redis(), { durable });
      const iterator = await make(pubsub);
      await iterator.ready();
      read(iterator);
      await publishAll(other, 'news', THREE);
      await shows(NEWS, { state: 'live', ...expected });
      expect(JSON.stringify(await other.inspect())).not.toContain('secret');
    });
  });

  test('counts only what the index has skipped since it subscribed', async () => {
    const { pubsub, other, shows } = await pair(redis());
    const first = await open(pubsub, 'news', { filter: where({ id: 2 }) });
    await publishAll(other, 'news', THREE);
    await take(first, 1);
    await open(pubsub, 'news', { filter: where({ id: 0 }) });
    await publishAll(other, 'news', THREE);
    await shows(NEWS, counts(6, 4, 0, 1, 1), counts(3, 2, 0, 1, 0));
  });

  test('that is throttled', async () => {
    const { pubsub, other, shows } = await pair(redis());
    const iterator = pubsub.asyncIterator('news').throttle(600_000);
    await iterator.ready();
    await other.publish('news', 0);
    await take(iterator, 1);
    read(iterator);
    await publishAll(other, 'news', THREE);
    await shows(NEWS, { state: 'live', cause: 'throttled', ...counts(4, 0, 2, 1, 1) });
  });

  test('that is replaying, and then has nothing in its way', async () => {
    const { pubsub, other, shows } = await pair(redis(), { durable: { topics: 'news' } });
    await publishAll(other, 'news', range(100));
    const iterator = await open(pubsub, 'news', { after: 'start', maxQueue: 5 });
    await shows(NEWS, { state: 'replaying', cause: 'not-reading', queued: 5 });
    await take(iterator, 100);
    await shows(NEWS, { state: 'live', ...counts(100, 0, 0, 0, 100) });
    expect((await other.inspect()).subscriptions[0]).not.toHaveProperty('cause');
  });

  test('counts a message once if it was given back to history', async () => {
    const { pubsub, other, shows } = await pair(redis(), {
      durable: { topics: 'news' },
      maxTotalQueueBytes: 20_000,
    });
    const iterator = await open(pubsub, 'news', { filter: ({ id }) => id % 2 === 1 });
    await publishAll(
      other,
      'news',
      range(100).map((id) => ({ id, text: 'x'.repeat(2000) })),
    );
    await shows(NEWS, { state: 'replaying', yielded: 0 });
    await take(iterator, 50);
    await shows(NEWS, { state: 'live', dropped: 0, queued: 0, yielded: 50 });
  });

  test('that is not read, and then overflows', async () => {
    const { pubsub, other, shows } = await pair(redis());
    const iterator = await open(pubsub, 'news', { maxQueue: 3 });
    await publishAll(other, 'news', THREE);
    await shows(NEWS, { state: 'live', cause: 'not-reading', ...counts(3, 0, 0, 3, 0) });
    await other.publish('news', 4);
    await shows(NEWS, { state: 'ended', reason: 'QUEUE_OVERFLOW', ...counts(4, 0, 1, 3, 0) });
    await iterator.return();
    await shows(NEWS, { reason: 'QUEUE_OVERFLOW' });
  });

  test('that was revoked, or has expired', async () => {
    const { pubsub, other, shows } = await pair(redis());
    await pubsub.asyncIterator('news').guard({ tags: 'user:7' }).ready();
    await other.publish('news', 1);
    await other.revoke('user:7');
    await shows(USER, { state: 'ended', reason: 'REVOKED', ...counts(1, 0, 1, 0, 0) });
    read(pubsub.asyncIterator('news').guard({ tags: 'user:8', expiresAt: Date.now() + 20 }));
    await shows({ tag: 'user:8' }, { state: 'ended', reason: 'EXPIRED', topics: ['news'] });
  });
});

test('patterns, listeners and watchers of presence are listed', async () => {
  const { pubsub, other, shows } = await pair(redis());
  await pubsub.subscribe('news', () => {});
  await open(pubsub, 'ne*', { pattern: true });
  await other.publish('news', 1);
  await shows(NEWS, { kind: 'listener', yielded: 1 }, { topics: ['ne*'], pattern: true, queued: 1 });
  await createPresence(pubsub).watch('room').guard({ tags: 'user:7' }).next();
  await shows(USER, { state: 'live', topics: [expect.stringContaining('room')], yielded: 1 });
});

test("an iterator that goes through a subclass's subscribe is listed once", async () => {
  class Logging extends MemoryPubSub {
    override subscribe(topic, onMessage, options?) {
      return super.subscribe(topic, onMessage, options);
    }
  }
  const pubsub = new Logging();
  await open(pubsub, ['news', 'sport']);
  await pubsub.publish('sport', 1);
  await showsOn(pubsub, {}, [{ kind: 'iterator', topics: ['news', 'sport'], queued: 1 }]);
});

describe('with a guard on the socket', () => {
  const SUBSCRIPTION = { query: 'subscription { news }' };
  const SOCKET = { kind: 'socket', tags: ['user:7'] };
  const ITERATOR = { kind: 'iterator', tags: ['user:7'], topics: ['news'] };

  async function serve(guard = {}, options = {}, wrap = (iterator) => iterator) {
    const fleet = await pair(redis());
    const { pubsub } = fleet;
    const reasons: string[] = [];
    const schema = buildSchema(
      'directive @live on QUERY type Query { a: Int } type Subscription { news: String }',
    );
    Object.assign(schema.getSubscriptionType()!.getFields().news!, {
      subscribe: () => wrap(pubsub.asyncIterator('news', { onEnd: (reason) => reasons.push(reason) })),
      resolve: (text) => text,
    });
    const live = createLive(pubsub);
    const served = serveInMemory({
      schema,
      pubsub,
      live,
      guard: () => ({ tags: 'user:7', ...guard }),
      ...options,
    });
    onTestFinished(() => served.server.dispose());
    return { ...fleet, ...served, reasons };
  }

  async function* generator(iterator) {
    for await (const value of iterator) yield value;
  }

  test.each([
    ['our subscribe', {}, undefined],
    ["graphql's subscribe", { subscribe: (args) => subscribe(args) }, undefined],
    ['a generator', {}, generator],
  ])('its tags find the subscription, and then its revocation, with %s', async (_, options, wrap) => {
    const { other, request, shows, reasons } = await serve({}, options, wrap);
    await request(SUBSCRIPTION);
    await shows(USER, { ...ITERATOR, state: 'live' }, { ...SOCKET, state: 'live' });
    await other.revoke('user:7');
    await shows(USER, { state: 'ended', reason: 'REVOKED' }, { state: 'ended', reason: 'REVOKED' });
    await shows({ ...USER, ...NEWS }, ITERATOR);
    expect(reasons).toEqual(['REVOKED']);
  });

  test('a socket that is being checked, and then is refused', async () => {
    const verdict = deferred();
    const { request, shows } = await serve({ check: () => verdict.promise });
    void request(SUBSCRIPTION);
    await shows(USER, { ...SOCKET, state: 'checking', cause: 'check-pending' });
    verdict.resolve(false);
    await shows(USER, { ...SOCKET, state: 'ended', reason: 'REVOKED', cause: 'check-refused' });
  });

  test('its hold shows on its subscriptions', async () => {
    let check = () => true;
    const { request, shows } = await serve({ check: () => check(), recheckEvery: 10 });
    await request(SUBSCRIPTION);
    check = throwing(new Error('down'));
    const held = { state: 'held', cause: 'check-failing' };
    await shows(USER, { ...ITERATOR, ...held }, { ...SOCKET, ...held });
  });

  test('a client that does not read, and then is drained', async () => {
    const { other, request, server, shows, reasons } = await serve();
    const socket = await request(SUBSCRIPTION);
    await shows(NEWS, { state: 'live' });
    socket.isStalled = true;
    await publishAll(other, 'news', Array(10).fill('x'.repeat(500_000)));
    await shows(NEWS, { state: 'live', cause: 'socket-full', received: 10 });
    socket.isStalled = false;
    socket.flush();
    await server.drain({ over: 0 });
    await shows(NEWS, { state: 'ended', reason: 'closed', cause: 'draining' });
    expect(reasons).toEqual(['closed']);
  });

  test('a live query', async () => {
    const { other, request, shows } = await serve();
    await request({ query: 'query @live { a }' });
    await shows(USER, SOCKET, { kind: 'live-query', state: 'live', yielded: 1 });
    await other.revoke('user:7');
    await shows(USER, { ...SOCKET, reason: 'REVOKED' }, { kind: 'live-query', reason: 'REVOKED' });
  });
});

test.each([
  ['returned', {}, (iterator) => iterator.return()],
  ['aborted', {}, (_iterator, _pubsub, controller) => controller.abort()],
  ['closed', {}, (_iterator, pubsub) => pubsub.close({ endIterators: true })],
  ['completed', {}, (_iterator, pubsub) => pubsub.publish('news', 'last')],
  ['REVOKED', {}, (_iterator, pubsub) => pubsub.revoke('user:7')],
  ['failed', { map: throwing(new Error()) }, (_iterator, pubsub) => pubsub.publish('news', 1)],
])('onEnd gets %s', async (reason, options, end) => {
  const pubsub = new MemoryPubSub();
  const controller = new AbortController();
  const reasons: string[] = [];
  const iterator = pubsub
    .asyncIterator('news', { ...options, signal: controller.signal, onEnd: (given) => reasons.push(given) })
    .guard({ tags: 'user:7' })
    .until((value) => value === 'last');
  await iterator.ready();
  const reading = Promise.allSettled([iterator.next(), iterator.next()]);
  await end(iterator, pubsub, controller);
  await reading;
  expect(reasons).toEqual([reason]);
});
