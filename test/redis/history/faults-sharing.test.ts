import { RedisPubSub as Incumbent } from 'graphql-redis-subscriptions';
import { expect, onTestFinished, test } from 'vitest';
import { startRedis } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';
import { cursorOf } from '../../../src';
import { listen, nextTurn, open, publishAll, range, take } from '../../support/messages';
import { addressOf, callsOf, publishers, started, subscribers } from '../faults/rig';
import { durableOn, nearAndFar, storedIn } from './fault-rig';

test('1,000 subscribers that recover at once share their reads', async () => {
  const { server, relay, near, far } = await nearAndFar({ heartbeat: false });
  const iterators = await Promise.all(range(1000).map(() => open(far.pubsub, 'n')));
  relay.vanish(subscribers);
  await publishAll(near.pubsub, 'n', range(300));
  await server.call('CONFIG', 'RESETSTAT');
  relay.heal();
  relay.cut(subscribers);

  const received = await Promise.all(iterators.map(async (iterator) => (await take(iterator, 300)).join()));
  expect(new Set(received)).toEqual(new Set([range(300).join()]));
  expect(await callsOf(server, 'evalsha')).toBeLessThan(10);
});

test('1,000 subscribers with different cursors share their reads', async () => {
  const { server, near, far } = await nearAndFar({ heartbeat: false });
  const first = await open(near.pubsub, 'n', { map: (_, meta) => meta.cursor });
  await publishAll(near.pubsub, 'n', range(300));
  const cursors = await take(first, 250);
  await server.call('CONFIG', 'RESETSTAT');

  await Promise.all(
    range(1000).map(async (client) => {
      const place = client % 250;
      const iterator = far.pubsub.asyncIterator('n', { after: cursors[place] });
      expect((await take(iterator, 299 - place)).join()).toBe(range(299 - place, place + 1).join());
    }),
  );
  expect(await callsOf(server, 'evalsha')).toBeLessThan(10);
});

test('four pages are read at a time, however many topics are behind', async () => {
  const { server, relay, near, far } = await nearAndFar({ heartbeat: false });
  const topics = range(50).map((n) => `t${n}`);
  const cursors = await Promise.all(topics.map((topic) => near.pubsub.position(topic)));
  await Promise.all(topics.map((topic) => near.pubsub.publish(topic, topic)));
  await Promise.all(topics.map((topic) => open(far.pubsub, topic)));

  relay.dropReplies(publishers);
  const values = topics.map((topic, i) => take(far.pubsub.asyncIterator(topic, { after: cursors[i] }), 1));
  await until(async () => (await callsOf(server, 'xrange')) > 0);
  await nextTurn();
  // It shares the connection, so every read that was sent is ahead of it.
  const published = far.pubsub.publish('witness', 1);
  await until(async () => (await server.call('KEYS', '*:log:witness')).length > 0);
  expect(await callsOf(server, 'xrange')).toBe(4);

  relay.heal();
  relay.cut();
  await published;
  expect((await Promise.all(values)).flat()).toEqual(topics);
});

test('a page of large messages stays small, also after the hash was evicted', async () => {
  const server = await started(startRedis());
  const { pubsub } = durableOn(server, { heartbeat: false });
  const after = await pubsub.position('n');
  await publishAll(pubsub, 'n', Array(100).fill('x'.repeat(100_000)));
  await server.call('DEL', ...(await server.call('KEYS', '*:state:n')));
  await pubsub.publish('n', 'small');
  await server.call('CONFIG', 'RESETSTAT');

  expect((await take(pubsub.asyncIterator('n', { after }), 101)).at(-1)).toBe('small');
  expect(await callsOf(server, 'evalsha')).toBeGreaterThan(20);
});

test('a fleet that is half graphql-redis-subscriptions gets every message once, both ways', async () => {
  const server = await started(startRedis());
  const { pubsub } = durableOn(server);
  const incumbent = new Incumbent({ connection: addressOf(server) });
  onTestFinished(() => incumbent.close().then(() => {}));
  const listeners = await Promise.all([
    listen(pubsub, 'order.new'),
    listen(pubsub, '*', { pattern: true }),
    listen(incumbent, 'order.new'),
    listen(incumbent, 'order.*', { pattern: true }),
  ]);
  const payloads = range(6).map((n) => ({ n }));
  for (const payload of payloads) await (payload.n % 2 ? pubsub : incumbent).publish('order.new', payload);

  for (const listener of listeners) expect(await listener.got(6)).toEqual(payloads);
  const hasCursor = listeners[0].messages.map((payload) => cursorOf(payload) !== undefined);
  expect(hasCursor).toEqual([false, true, false, true, false, true]);
  expect(await storedIn(server, 'order.new')).toEqual([{ n: 1 }, { n: 3 }, { n: 5 }]);
});
