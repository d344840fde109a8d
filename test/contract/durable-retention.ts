import { expect, test } from 'vitest';
import { until } from '../../devkit/until';
import { cursorOf } from '../../src';
import { DONE, listen, open, publishAll, range, take } from '../support/messages';
import { codeOf, durableEngine, expectCaughtUp, missed, numbered, passed } from './durable-support';
import type { Rig } from './harness';

const TTL = 500;

export function retention(rig: Rig) {
  const errors = () => rig.events('error').map(({ error, topic }) => [error.code, topic]);

  test('maxLength messages can be bridged, and one more rejects with HISTORY_LOST', async () => {
    const [pubsub, topic] = [durableEngine(rig, { maxLength: 5 }), rig.topic()];
    const tooOld = await passed(pubsub, topic, ['trimmed']);
    const after = await missed(pubsub, topic, range(5));
    const lost = pubsub.asyncIterator(topic, { after: tooOld });
    expect(await codeOf(lost.next())).toBe('HISTORY_LOST');
    expect(await lost.next()).toEqual(DONE);
    expect(pubsub.stats()).toMatchObject({ subscriptions: 0, historyLost: 1 });
    expect(errors()).toEqual([['HISTORY_LOST', topic]]);
    expect(await take(pubsub.asyncIterator(topic, { after }), 5)).toEqual(range(5));
  });

  test("with onGap: 'initial', a loss reloads, and nothing older than the reload follows", async () => {
    const [pubsub, topic] = [durableEngine(rig, { maxLength: 5 }), rig.topic()];
    let loads = 0;
    const after = await passed(pubsub, topic, range(20));
    const iterator = await open(pubsub, topic, {
      after,
      onGap: 'initial',
      initial: () => [`load ${++loads}`],
    });
    expect(await take(iterator, 2)).toEqual(['load 1', 'load 2']);
    await expectCaughtUp(pubsub, topic, iterator);
    expect(pubsub.stats().historyLost).toBe(1);
  });

  test('a callback hears of the loss once, and goes on from the oldest message kept', async () => {
    const [pubsub, topic] = [durableEngine(rig, { maxLength: 5 }), rig.topic()];
    const listener = await listen(pubsub, topic, { after: await passed(pubsub, topic, range(20)) });
    await listener.got(5);
    await pubsub.publish(topic, 20);
    expect(await listener.got(6)).toEqual(range(6, 15));
    expect(errors()).toEqual([['HISTORY_LOST', topic]]);
  });

  test('a loss on one topic ends an iterator of several', async () => {
    const pubsub = durableEngine(rig, { maxLength: 2 });
    const topics = ['a', 'b'].map(rig.topic);
    const after = await pubsub.position(topics);
    await passed(pubsub, topics[1], range(3));
    expect(await codeOf(pubsub.asyncIterator(topics, { after }).next())).toBe('HISTORY_LOST');
    expect(pubsub.stats().subscriptions).toBe(0);
  });

  test('a live subscriber gets all of a burst that is longer than the history', async () => {
    const [pubsub, topic] = [durableEngine(rig, { maxLength: 1 }), rig.topic()];
    const iterator = await open(pubsub, topic);
    await publishAll(pubsub, topic, range(100));
    expect(await take(iterator, 100)).toEqual(range(100));
  });

  // These cases share one test, so that the suite waits for the ttl only once.
  test('past ttl, missed messages are lost, but an idle topic under a subscriber raises no alarm', async () => {
    const pubsub = durableEngine(rig, { ttl: TTL });
    const [abandoned, watched, idle, empty] = ['abandoned', 'watched', 'idle', 'empty'].map(rig.topic);
    const [onIdle, onEmpty] = await Promise.all([idle, empty, watched].map((topic) => open(pubsub, topic)));
    await pubsub.publish(idle, { n: 0 });
    const quiet = [
      { topic: idle, live: onIdle, after: cursorOf((await take(onIdle, 1))[0]) },
      { topic: empty, live: onEmpty, after: await pubsub.position(empty) },
    ];
    const expired = [
      { topic: abandoned, after: await missed(pubsub, abandoned, numbered(2)) },
      { topic: watched, after: await missed(pubsub, watched, numbered(2)) },
    ];
    const published = Date.now();
    await until(() => Date.now() > published + TTL * 1.2, 'the ttl to pass');

    for (const { topic, live, after } of quiet) {
      const resumed = await open(pubsub, topic, { after });
      await expectCaughtUp(pubsub, topic, resumed);
      expect(await take(live, 1)).toEqual([{ n: -1 }]);
    }
    expect(errors()).toEqual([]);

    for (const [index, { topic, after }] of expired.entries()) {
      expect(await codeOf(pubsub.asyncIterator(topic, { after }).next())).toBe('HISTORY_LOST');
      const listener = await listen(pubsub, topic, { after });
      await until(() => errors().length === 2 * (index + 1), 'the loss to be reported');
      await pubsub.publish(topic, 'new');
      expect(await listener.got(1)).toEqual(['new']);
    }
    // It is reported once for the iterator and once for the listener.
    expect(errors()).toEqual(
      expired.flatMap(({ topic }) => [topic, topic]).map((topic) => ['HISTORY_LOST', topic]),
    );
  });
}
