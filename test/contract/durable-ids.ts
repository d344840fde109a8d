import { expect, test } from 'vitest';
import { until } from '../../devkit/until';
import { open, range, rejection, take } from '../support/messages';
import { durableEngine, expectCaughtUp, numbered } from './durable-support';
import type { Rig } from './harness';

/** Subscribes, and returns a check that exactly these payloads arrive from now on, live and from history. */
async function watch(pubsub, topic: string) {
  const live = await open(pubsub, topic);
  const after = await pubsub.position(topic);
  return async (payloads: unknown[]) => {
    expect(await take(live, payloads.length)).toEqual(payloads);
    await expectCaughtUp(pubsub, topic, live);
    const replayed = await take(pubsub.asyncIterator(topic, { after }), payloads.length + 1);
    expect(replayed).toEqual([...payloads, { n: -1 }]);
  };
}

export function publishIds(rig: Rig) {
  test('a repeat resolves, and is neither stored nor delivered', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const expectOnly = await watch(pubsub, topic);
    await pubsub.publish(topic, 'first', { id: 7 });
    await pubsub.publish(topic, 'again', { id: 7 });
    await pubsub.publish(topic, 'as digits', { id: '7' });
    await expectOnly(['first']);
  });

  test('one batch may mix repeats, new ids and messages without one', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const expectOnly = await watch(pubsub, topic);
    await pubsub.publish(topic, 'old', { id: 'old' });
    const ids = ['old', 'a', undefined, 'a', null, 0, '', 'old', '', 0, 'b'];
    await Promise.all(ids.map((id, n) => pubsub.publish(topic, n, { id })));
    await expectOnly(['old', 1, 2, 4, 5, 6, 10]);
  });

  test('an id is exact text, and belongs to its topic', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const expectOnly = await watch(pubsub, topic);
    const ids = ['1', '01', '1.0', 1e21, 'a', 'A', 'a ', '=a', '\0', '%s\r\n', '__proto__', 'ü'.repeat(128)];
    await Promise.all(ids.map((id) => pubsub.publish(rig.topic('other'), 'elsewhere', { id })));
    await Promise.all([...ids, ...ids].map((id) => pubsub.publish(topic, id, { id })));
    await expectOnly(ids);
  });

  test('a burst that is published twice arrives once and in order', async () => {
    const [first, topic] = [durableEngine(rig), rig.topic()];
    const second = rig.can.shared ? durableEngine(rig) : first;
    const expectOnly = await watch(first, topic);
    await Promise.all(
      range(1200).flatMap((n) => [first, second].map((each) => each.publish(topic, { n }, { id: n }))),
    );
    await expectOnly(numbered(1200));
  });

  test('an id is free again after dedupeWindow, however often it was repeated', async () => {
    const [pubsub, topic] = [durableEngine(rig, { dedupeWindow: 100 }), rig.topic()];
    const start = Date.now();
    await pubsub.publish(topic, 0, { id: 'a' });
    const first = await pubsub.position(topic);
    await until(async () => {
      await pubsub.publish(topic, 1, { id: 'a' });
      return (await pubsub.position(topic)) !== first;
    });
    expect(Date.now() - start).toBeGreaterThanOrEqual(99);
  });

  test('an id outlives ttl and maxLength', async () => {
    const [pubsub, topic] = [durableEngine(rig, { ttl: 50, maxLength: 1 }), rig.topic()];
    await Promise.all(['a', 'b'].map((id) => pubsub.publish(topic, id, { id })));
    const expired = Date.now() + 120;
    await until(() => Date.now() > expired);
    const position = await pubsub.position(topic);
    await pubsub.publish(topic, 'again', { id: 'a' });
    // The history is a new one, and the number in its position shows that it has had no message.
    for (const cursor of [position, await pubsub.position(topic)]) expect(cursor).toMatch(/-0-\w+$/);
  });

  test('ids work under any prefix', async () => {
    await Promise.all(
      ['{app}:', '{}', '{', '}'].map(async (prefix) => {
        const [pubsub, topic] = [durableEngine(rig, {}, { prefix }), rig.topic('{a}')];
        const expectOnly = await watch(pubsub, topic);
        for (const n of [0, 1]) await pubsub.publish(topic, n, { id: 'a' });
        await expectOnly([0]);
      }),
    );
  });

  test('a publish that was refused has not used its id', async () => {
    const [pubsub, topic] = [durableEngine(rig, {}, { maxMessageBytes: 20 }), rig.topic()];
    const expectOnly = await watch(pubsub, topic);
    const refused = await rejection(pubsub.publish(topic, 'x'.repeat(30), { id: 1 }));
    expect(refused.code).toBe('MESSAGE_TOO_LARGE');
    await pubsub.publish(topic, 'short', { id: 1 });
    await expectOnly(['short']);
  });

  if (!rig.can.shared) {
    test('replicas is ignored where there is no server', async () => {
      const [pubsub, topic] = [durableEngine(rig, { replicas: 2 }), rig.topic()];
      const expectOnly = await watch(pubsub, topic);
      await pubsub.publish(topic, 0);
      await expectOnly([0]);
    });
  }

  test('a wrong id or option is a TypeError that names it', async () => {
    const pubsub = durableEngine(rig);
    for (const id of [NaN, Infinity, true, {}, ['a'], 1n, 'ü'.repeat(128) + 'x', '\ud800']) {
      const error = await rejection(pubsub.publish(rig.topic(), 0, { id }));
      expect([error.name, error.message]).toEqual(['TypeError', expect.stringMatching(/^id must /)]);
    }
    for (const dedupeWindow of [0, 1.5, Infinity, '5'])
      expect(() => durableEngine(rig, { dedupeWindow })).toThrow(/^durable.dedupeWindow must/);
    for (const replicas of [-1, 0.5, true, '1'])
      expect(() => durableEngine(rig, { replicas })).toThrow(/^durable.replicas must/);
  });
}
