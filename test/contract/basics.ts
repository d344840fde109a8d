import { expect, it } from 'vitest';
import { deliver, DONE, listen, open, publishAll, range, take } from '../support/messages';
import type { Rig } from './harness';

export function basics(rig: Rig) {
  it('delivers what is published once a subscription made straight after construction resolves', async () => {
    const pubsub = rig.engine();
    const listener = await listen(pubsub, rig.topic());
    expect(listener.id).toBeTypeOf('number');
    expect(await pubsub.publish(rig.topic(), { text: 'hello' })).toBeUndefined();
    expect(await listener.got(1)).toEqual([{ text: 'hello' }]);
  });

  if (rig.can.shared) {
    it('delivers to another engine', async () => {
      const listener = await listen(rig.engine(), rig.topic());
      await rig.engine().publish(rig.topic(), { from: 'elsewhere' });
      expect(await listener.got(1)).toEqual([{ from: 'elsewhere' }]);
    });
  } else {
    it('shares nothing with another engine', async () => {
      const listener = await listen(rig.engine(), rig.topic());
      await deliver(rig.engine(), rig.topic(), [1]);
      expect(listener.messages).toEqual([]);
    });
  }

  it('keeps the order of one publisher, from its first message', async () => {
    const pubsub = rig.engine();
    const listener = await listen(pubsub, rig.topic());
    await publishAll(rig.can.shared ? rig.engine() : pubsub, rig.topic(), range(1000));
    expect(await listener.got(1000)).toEqual(range(1000));
  });

  it('keeps topics apart', async () => {
    const pubsub = rig.engine();
    const [a, b] = await Promise.all([listen(pubsub, rig.topic('a')), listen(pubsub, rig.topic('b'))]);
    await deliver(pubsub, rig.topic('a'), ['a']);
    await deliver(pubsub, rig.topic('b'), ['b']);
    expect([a.messages, b.messages]).toEqual([['a'], ['b']]);
  });

  it('stops one listener and keeps the other, then leaves the topic', async () => {
    const pubsub = rig.engine();
    const leaving = await listen(pubsub, rig.topic());
    const staying = await listen(pubsub, rig.topic());
    expect(await rig.subscribed()).toBe(1);
    pubsub.unsubscribe(leaving.id);
    await pubsub.publish(rig.topic(), 1);
    expect(await staying.got(1)).toEqual([1]);
    expect(leaving.messages).toEqual([]);
    pubsub.unsubscribe(staying.id);
    await rig.untilSubscribed(0);
  });

  it('yields messages from an iterator until it is returned', async () => {
    const pubsub = rig.engine();
    const iterator = await open(pubsub, rig.topic());
    await publishAll(pubsub, rig.topic(), [1, 2, 3]);
    expect(await take(iterator, 3)).toEqual([1, 2, 3]);
    expect(await iterator.return()).toEqual(DONE);
    await rig.untilSubscribed(0);
  });

  if (rig.can.wildcard) {
    it('delivers to a pattern', async () => {
      const pubsub = rig.engine();
      const listener = await listen(pubsub, rig.pattern('room'), { pattern: true });
      await deliver(pubsub, rig.topic('hall/1'), ['no']);
      await pubsub.publish(rig.topic('room/1'), 'yes');
      expect(await listener.got(1)).toEqual(['yes']);
    });
  }

  it('resolves close() with OK for both connections', async () => {
    const pubsub = rig.engine();
    await deliver(pubsub, rig.topic(), [1]);
    expect(await pubsub.close()).toEqual(['OK', 'OK']);
    expect(rig.events('error')).toEqual([]);
  });
}
