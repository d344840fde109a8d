import { expect, test } from 'vitest';
import { where } from '../../src';
import { parseCursor } from '../../src/durable/cursor';
import { INTERNALS } from '../../src/engine';
import { deliver, open, take } from '../support/messages';
import { durableEngine, numbered, withCursor } from './durable-support';
import type { Rig } from './harness';

const WANTED = { n: 'wanted' };
const filter = where(WANTED);
const routeOf = (pubsub, topic: string) => pubsub[INTERNALS].hub.routeFor(topic, 'durable');

export function indexedFollowers(rig: Rig) {
  test('a subscriber that matches nothing keeps up with history, and replays nothing after a reconnect', async () => {
    const [pubsub, topic] = [durableEngine(rig, { maxLength: 3 }), rig.topic()];
    const iterator = await open(pubsub, topic, { filter });
    await deliver(pubsub, topic, numbered(20));
    const route = routeOf(pubsub, topic);
    expect(route.first.sink.position).toMatchObject({ seq: 20 });

    route.interrupt();
    route.feed.sync();
    await deliver(pubsub, topic, [WANTED]);
    expect(await take(iterator, 1)).toEqual([WANTED]);
    expect(pubsub.stats()).toMatchObject({ received: 21, historyLost: 0 });
  });

  test("a full queue doesn't fall behind over messages that don't match", async () => {
    const [pubsub, topic] = [durableEngine(rig, { maxLength: 3 }), rig.topic()];
    const iterator = await open(pubsub, topic, { filter, maxQueue: 1 });
    await deliver(pubsub, topic, [WANTED, ...numbered(20), WANTED]);
    expect(routeOf(pubsub, topic).first.sink.position).toMatchObject({ seq: 21 });
    expect(await take(iterator, 2)).toEqual([WANTED, WANTED]);
  });

  test('a cursor of several topics moves past what was skipped on the others, and no further', async () => {
    const pubsub = durableEngine(rig, { maxLength: 3 });
    const topics = ['a', 'b'].map(rig.topic);
    const iterator = await open(pubsub, topics, { filter, map: withCursor });
    await deliver(pubsub, topics[0], [WANTED]);
    await deliver(pubsub, topics[1], numbered(20));
    await deliver(pubsub, topics[0], [WANTED]);
    const expected = await pubsub.position(topics);
    await deliver(pubsub, topics[1], [{ n: 0 }, WANTED]);
    const [, { cursor }] = await take(iterator, 2);
    expect(parseCursor(cursor, 2)).toEqual(parseCursor(expected, 2));
    const resumed = await open(pubsub, topics, { filter, map: withCursor, after: cursor });
    expect(await take(resumed, 1)).toMatchObject([{ topic: topics[1], payload: WANTED }]);
  });
}
