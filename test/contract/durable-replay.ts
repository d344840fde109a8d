import { expect, test } from 'vitest';
import { withFilter } from '../../src';
import {
  deliver,
  DONE,
  isPending,
  listen,
  nextTurn,
  open,
  publishAll,
  range,
  take,
} from '../support/messages';
import { codeOf, durableEngine, expectCaughtUp, missed, numbered } from './durable-support';
import type { Rig } from './harness';

export function replay(rig: Rig) {
  test('iterators and callbacks replay several pages, then go on live', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const after = await missed(pubsub, topic, numbered(600));
    const [iterator, listener] = await Promise.all([
      open(pubsub, topic, { after }),
      listen(pubsub, topic, { after }),
    ]);
    expect(await take(iterator, 600)).toEqual(numbered(600));
    await expectCaughtUp(pubsub, topic, iterator);
    expect(await listener.got(601)).toEqual([...numbered(600), { n: -1 }]);
  });

  test('subscribers that resume together share one read', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const after = await missed(pubsub, topic, range(20));
    const all = await Promise.all(range(100).map(() => take(pubsub.asyncIterator(topic, { after }), 20)));
    expect(all).toEqual(range(100).map(() => range(20)));
    expect(pubsub.stats().received).toBeLessThanOrEqual(40);
  });

  test('replays join a stream that keeps flowing, with no gap or repeat', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const publisher = rig.can.shared ? durableEngine(rig) : pubsub;
    const after = await missed(publisher, topic, range(300));
    const readers: Promise<unknown[]>[] = [];
    for (let sent = 300; sent < 900; sent += 20) {
      const maxQueue = sent % 200 === 0 ? 3 : undefined;
      if (sent % 100 === 0) readers.push(take(pubsub.asyncIterator(topic, { after, maxQueue }), 900));
      await publishAll(publisher, topic, range(20, sent));
    }
    for (const values of await Promise.all(readers)) expect(values).toEqual(range(900));
  });

  test.each([1, 10])('an iterator with maxQueue %i catches up in place of overflowing', async (maxQueue) => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const iterator = await open(pubsub, topic, { maxQueue });
    await deliver(pubsub, topic, numbered(300));
    expect(pubsub.stats().queued).toBe(maxQueue);
    expect(await take(iterator, 300)).toEqual(numbered(300));
    await expectCaughtUp(pubsub, topic, iterator);
    expect(pubsub.stats()).toMatchObject({ queued: 0, dropped: 0 });
    expect(rig.events('overflow')).toEqual([]);
  });

  test('topics that share a queue of one take turns, each in its order', async () => {
    const pubsub = durableEngine(rig);
    const topics = ['a', 'b'].map(rig.topic);
    const iterator = await open(pubsub, topics, { maxQueue: 1 });
    await deliver(pubsub, topics[0], range(50));
    await deliver(pubsub, topics[1], range(50, 100));
    const values = await take(iterator, 100);
    expect(values.filter((n) => n < 100)).toEqual(range(50));
    expect(values.filter((n) => n >= 100)).toEqual(range(50, 100));
    expect(values.indexOf(100)).toBeLessThan(values.indexOf(49));
  });

  test("drop-oldest drops where the iterator asks for it, and not where it is the engine's default", async () => {
    const [pubsub, topic] = [durableEngine(rig, {}, { maxQueue: 2, overflow: 'drop-oldest' }), rig.topic()];
    const [all, latest] = [await open(pubsub, topic), await open(pubsub, topic, { overflow: 'drop-oldest' })];
    await deliver(pubsub, topic, range(10));
    expect(await take(latest, 2)).toEqual([8, 9]);
    expect(await take(all, 10)).toEqual(range(10));
  });

  test.each([
    ['plain', (value) => value],
    ['async', async (value) => value],
  ])('initial comes first, and a %s filter and map apply to the replay', async (_, answer) => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const iterator = pubsub.asyncIterator(topic, {
      after: await missed(pubsub, topic, range(300)),
      maxQueue: 2,
      initial: () => answer(['first']),
      filter: (n) => answer(n % 100 === 99),
      map: (n) => answer(`#${n}`),
    });
    expect(await take(iterator, 4)).toEqual(['first', '#99', '#199', '#299']);
    await publishAll(pubsub, topic, [398, 399]);
    expect(await take(iterator, 1)).toEqual(['#399']);
  });

  test('withFilter applies to the replay', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const after = await missed(pubsub, topic, numbered(100));
    const subscribe = withFilter(
      (_, args) => pubsub.asyncIterator(topic, args),
      ({ n }) => n < 2 || n === 99,
    );
    const iterator = await subscribe(undefined, { after });
    expect(await take(iterator, 3)).toEqual([{ n: 0 }, { n: 1 }, { n: 99 }]);
    await expectCaughtUp(pubsub, topic, iterator);
  });

  test('a binary serializer gets its bytes back, live and replayed', async () => {
    const codec = {
      serializer: (hex) => Buffer.from(hex, 'hex'),
      deserializer: (body) => body.toString('hex'),
    };
    const pubsub = durableEngine(rig, {}, { ...codec, messageEventName: 'messageBuffer' });
    const topic = rig.topic();
    const payloads = ['', '00', 'fffe800d0a', Buffer.from(range(256)).toString('hex'), 'c3'.repeat(300_000)];
    const live = await open(pubsub, topic);
    const after = await missed(pubsub, topic, payloads);
    expect(await take(live, payloads.length)).toEqual(payloads);
    expect(await take(pubsub.asyncIterator(topic, { after }), payloads.length)).toEqual(payloads);
  });

  test('a callback that unsubscribes during the replay gets no more', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const after = await missed(pubsub, topic, range(100));
    const seen: number[] = [];
    const id = await pubsub.subscribe(topic, (n) => seen.push(n) === 3 && pubsub.unsubscribe(id), { after });
    await (await listen(pubsub, topic, { after })).got(100);
    expect(seen).toEqual(range(3));
  });

  test('closing during a replay ends it quietly', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const after = await missed(pubsub, topic, range(600));
    const reading = pubsub.asyncIterator(topic, { after });
    await take(reading, 256);
    const starting = pubsub.asyncIterator(topic, { after }).next();
    await pubsub.close({ endIterators: true });
    expect([await reading.next(), await starting]).toEqual([DONE, DONE]);
    await nextTurn();
    expect(pubsub.stats()).toMatchObject({ subscriptions: 0, queued: 0 });
    expect(rig.events('error')).toEqual([]);
    expect(await codeOf(pubsub.position(topic))).toBe('CLOSED');
  });

  test('by default, closing leaves a replaying iterator waiting', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const iterator = pubsub.asyncIterator(topic, { after: await missed(pubsub, topic, range(600)) });
    await take(iterator, 1);
    await pubsub.close();
    const { queued } = pubsub.stats();
    expect(await take(iterator, queued)).toEqual(range(queued, 1));
    expect(await isPending(iterator.next())).toBe(true);
  });
}
