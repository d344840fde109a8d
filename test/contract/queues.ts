import { expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { PubSubError } from '../../src';
import { deferred, deliver, DONE, open, publishAll, range, rejection, take } from '../support/messages';
import type { Rig } from './harness';

export function queues(rig: Rig) {
  it('holds exactly maxQueue messages without overflowing', async () => {
    const pubsub = rig.engine();
    const iterator = await open(pubsub, rig.topic(), { maxQueue: 5 });
    for (const from of [0, 5]) {
      await deliver(pubsub, rig.topic(), range(5, from));
      expect(await take(iterator, 5)).toEqual(range(5, from));
    }
    expect(rig.events('overflow')).toEqual([]);
  });

  it('unsubscribes on overflow, hands over the oldest, then rejects with QUEUE_OVERFLOW', async () => {
    const pubsub = rig.engine({ maxQueue: 5 });
    const iterator = await open(pubsub, rig.topic());
    await deliver(pubsub, rig.topic(), range(6));
    await rig.untilSubscribed(0);
    expect(rig.events('overflow')).toEqual([{ type: 'overflow', topics: [rig.topic()], dropped: 1 }]);
    expect(pubsub.stats()).toMatchObject({ subscriptions: 0, dropped: 1 });

    expect(await take(iterator, 5)).toEqual(range(5));
    const error = await rejection(iterator.next());
    expect(error).toBeInstanceOf(PubSubError);
    expect(error).toMatchObject({ code: 'QUEUE_OVERFLOW', extensions: { code: 'QUEUE_OVERFLOW' } });
    expect([await iterator.next(), await iterator.return()]).toEqual([DONE, DONE]);
    expect(pubsub.stats().queued).toBe(0);
  });

  it('holds 10,000 by default, and a stalled iterator harms no other', async () => {
    const pubsub = rig.engine();
    const stalled = await open(pubsub, rig.topic());
    const reading = take(await open(pubsub, rig.topic()), 12_000);
    await deliver(pubsub, rig.topic(), range(12_000));
    expect(await reading).toEqual(range(12_000));
    expect(await take(stalled, 10_000)).toEqual(range(10_000));
    expect((await rejection(stalled.next())).code).toBe('QUEUE_OVERFLOW');
  });

  it("keeps the newest with 'drop-oldest', and reports the episode once", async () => {
    const pubsub = rig.engine({ maxQueue: 3, overflow: 'drop-oldest' });
    const iterator = await open(pubsub, rig.topic());
    for (const from of [0, 10, 20]) await deliver(pubsub, rig.topic(), range(10, from));
    expect(pubsub.stats()).toMatchObject({ queued: 3, dropped: 27 });
    expect(rig.events('overflow')).toMatchObject([{ topics: [rig.topic()] }]);
    expect(await take(iterator, 3)).toEqual([27, 28, 29]);

    await deliver(pubsub, rig.topic(), range(4, 30));
    expect(await take(iterator, 3)).toEqual([31, 32, 33]);
    expect(rig.events('overflow')).toHaveLength(2);
  });

  it("lets an iterator's own limit and policy win over the engine's", async () => {
    const pubsub = rig.engine({ maxQueue: 2, overflow: 'error' });
    const latest = await open(pubsub, rig.topic(), { maxQueue: 1, overflow: 'drop-oldest' });
    const unbounded = await open(pubsub, rig.topic(), { maxQueue: Infinity });
    await deliver(pubsub, rig.topic(), range(50));
    expect([await take(latest, 1), await take(unbounded, 50)]).toEqual([[49], range(50)]);
  });

  it.each([
    ['error', {}],
    ['drop-oldest', {}],
    ['error', { filter: async () => true, map: async (n) => n }],
  ])('never overflows a reader because messages came in one chunk (%s, %#)', async (overflow, options) => {
    const pubsub = rig.engine();
    const reading = take(await open(pubsub, rig.topic(), { maxQueue: 1, overflow, ...options }), 500);
    await publishAll(pubsub, rig.topic(), range(500));
    expect(await reading).toEqual(range(500));
    expect(rig.events('overflow')).toEqual([]);
  });

  it.each(['filter', 'map', 'initial'])('counts messages that wait on %s', async (option) => {
    const pubsub = rig.engine();
    const gate = deferred();
    const answer = { filter: () => true, map: (n) => n, initial: () => [] }[option]!;
    const options = { maxQueue: 3, [option]: (n) => gate.promise.then(() => answer(n)) };
    const iterator = pubsub.asyncIterator(rig.topic(), options);
    const reading = take(iterator, 3);
    await deliver(pubsub, rig.topic(), range(10));
    await rig.untilSubscribed(0);
    expect(rig.events('overflow')).toHaveLength(1);
    gate.resolve();
    expect(await reading).toEqual([0, 1, 2]);
    expect((await rejection(iterator.next())).code).toBe('QUEUE_OVERFLOW');
  });

  it("stays bounded behind a stuck filter with 'drop-oldest'", async () => {
    const pubsub = rig.engine({ maxQueue: 3, overflow: 'drop-oldest' });
    await open(pubsub, rig.topic(), { filter: () => new Promise(() => {}) });
    await deliver(pubsub, rig.topic(), range(100));
    expect(pubsub.stats()).toMatchObject({ queued: 3, dropped: 97 });
  });

  it('keeps the latest value that passed, while later ones wait for the filter', async () => {
    const pubsub = rig.engine({ maxQueue: 1, overflow: 'drop-oldest' });
    const gate = deferred();
    const iterator = await open(pubsub, rig.topic(), { filter: (n) => n === 1 || gate.promise });
    await deliver(pubsub, rig.topic(), range(10, 1));
    gate.resolve(false);
    expect(await take(iterator, 1)).toEqual([1]);
  });

  it('lets the event loop turn while a long backlog is read', async () => {
    const pubsub = rig.engine({ maxQueue: Infinity });
    // Listing a topic many times builds a long backlog from few messages.
    const topics = range(20).map(() => rig.topic());
    const iterator = await open(pubsub, topics);
    await deliver(pubsub, rig.topic(), range(5000));
    await until(() => pubsub.stats().queued === 100_000, 'the backlog');

    let turned = false;
    setImmediate(() => (turned = true));
    const values = await take(iterator, 100_000);
    expect(turned).toBe(true);
    expect(values.findIndex((value, i) => value !== Math.floor(i / 20))).toBe(-1);
  });
}
