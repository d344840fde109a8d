import { expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { listen, open, publishAll, take } from '../support/messages';
import type { Rig } from './harness';

export function stats(rig: Rig) {
  it('starts at zero, as plain values', () => {
    const snapshot = rig.engine().stats();
    const counters = { subscriptions: 0, topics: 0, queued: 0, published: 0, received: 0, dropped: 0 };
    expect(snapshot).toMatchObject({ connected: expect.any(Boolean), ...counters });
    expect(JSON.parse(JSON.stringify(snapshot))).toStrictEqual(snapshot);
  });

  it('follows subscriptions and messages', async () => {
    const pubsub = rig.engine();
    const listener = await listen(pubsub, rig.topic('a'));
    const iterator = await open(pubsub, [rig.topic('a'), rig.topic('b')]);
    const before = pubsub.stats();
    await publishAll(pubsub, rig.topic('a'), [1, 2, 3]);
    await pubsub.publish(rig.topic('unheard'), 4);
    await listener.got(3);
    expect(pubsub.stats()).toMatchObject({
      subscriptions: 3,
      topics: 2,
      queued: 3,
      published: 4,
      received: 3,
    });
    expect(before.published).toBe(0);

    await take(iterator, 1);
    expect(pubsub.stats().queued).toBe(2);
    await iterator.return();
    expect(pubsub.stats()).toMatchObject({ subscriptions: 1, topics: 1, queued: 0, dropped: 0 });
  });

  it('does not count a failed publish as published', async () => {
    const pubsub = rig.engine();
    await expect(pubsub.publish(rig.topic(), 1n)).rejects.toThrow();
    expect(pubsub.stats().published).toBe(0);
  });

  it('is connected until it is closed', async () => {
    const pubsub = rig.engine();
    await listen(pubsub, rig.topic());
    await pubsub.publish(rig.topic(), 1);
    await until(() => pubsub.stats().connected, 'the connection');
    await pubsub.close();
    expect(pubsub.stats()).toMatchObject({ connected: false, subscriptions: 0, topics: 0 });
  });
}
