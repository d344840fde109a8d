import { expect, test } from 'vitest';
import { deferred, deliver, listen, nextTurn, open, range, take } from '../support/messages';
import {
  codeOf,
  durableEngine,
  expectCaughtUp,
  missed,
  numbered,
  passed,
  withCursor,
} from './durable-support';
import type { Rig } from './harness';

/** Overrides `subscribe` as a subclass would. `around` gets the inherited call and the topic. */
function override(pubsub, around: (inherited: () => Promise<number>, topic: string) => Promise<number>) {
  const inherited = pubsub.subscribe.bind(pubsub);
  pubsub.subscribe = (topic, ...rest) => around(() => inherited(topic, ...rest), topic);
  return pubsub;
}

/** A cursor lists its topics in no particular order. */
const partsOf = (cursor: string) => new Set(cursor.split('.'));

export function subclasses(rig: Rig) {
  test('replay, catching up and HISTORY_LOST pass through an overridden subscribe', async () => {
    const [topics, topic] = [[] as string[], rig.topic()];
    const pubsub = override(durableEngine(rig, { maxLength: 50 }), (inherited, name) => {
      topics.push(name);
      return inherited();
    });
    const after = await missed(pubsub, topic, numbered(50));
    const iterator = await open(pubsub, topic, { after, maxQueue: 2 });
    expect(topics).toEqual([topic]);
    expect(await take(iterator, 50)).toEqual(numbered(50));
    await deliver(pubsub, topic, range(20));
    expect(await take(iterator, 20)).toEqual(range(20));
    await expectCaughtUp(pubsub, topic, iterator);
    expect(await codeOf(pubsub.asyncIterator(topic, { after }).next())).toBe('HISTORY_LOST');
    expect(await codeOf(pubsub.asyncIterator(topic, { after: 'x' }).next())).toBe('INVALID_CURSOR');
  });

  test('one cursor covers several topics, though subscribe takes them one by one', async () => {
    const pubsub = override(durableEngine(rig), (inherited) => nextTurn().then(inherited));
    const topics = ['a', 'b'].map(rig.topic);
    const after = await pubsub.position(topics);
    await Promise.all(topics.map((topic) => pubsub.publish(topic, topic)));
    const [first, second] = await take(pubsub.asyncIterator(topics, { after, map: withCursor }), 2);
    expect(await take(pubsub.asyncIterator(topics, { after: first.cursor }), 1)).toEqual([second.payload]);
    expect(partsOf(second.cursor)).toEqual(partsOf(await pubsub.position(topics)));
  });

  test('while subscribe holds one topic back, no cursor is given that leaves it out', async () => {
    const [early, late] = ['early', 'late'].map(rig.topic);
    const gate = deferred();
    const pubsub = override(durableEngine(rig), (inherited, topic) =>
      topic === late ? gate.promise.then(inherited) : inherited(),
    );
    const iterator = pubsub.asyncIterator([early, late], { map: withCursor });
    const ready = iterator.ready();
    await deliver(pubsub, early, [1]);
    gate.resolve();
    await ready;
    await pubsub.publish(early, 2);
    const [first, second] = await take(iterator, 2);
    expect(first).toEqual({ payload: 1, topic: early, cursor: undefined });
    expect(partsOf(second.cursor)).toEqual(partsOf(await pubsub.position([early, late])));
  });

  test('HISTORY_LOST reaches the iterator of a subscribe that is slow to answer', async () => {
    const [pubsub, topic] = [durableEngine(rig, { maxLength: 2 }), rig.topic()];
    const after = await passed(pubsub, topic, range(5));
    const witness = listen(pubsub, topic, { after });
    override(pubsub, async (inherited) => {
      const id = await inherited();
      await (await witness).got(2);
      return id;
    });
    expect(await codeOf(pubsub.asyncIterator(topic, { after }).next())).toBe('HISTORY_LOST');
  });
}
