import { expect, it, onTestFinished, vi } from 'vitest';
import { until } from '../../devkit/until';
import { deliver, listen, open, range, take, throwing } from '../support/messages';
import type { Rig } from './harness';

export function listeners(rig: Rig) {
  it('calls a listener with exactly one argument, and never from within publish()', async () => {
    const pubsub = rig.engine();
    const listener = vi.fn();
    await pubsub.subscribe(rig.topic(), listener);
    const published = pubsub.publish(rig.topic(), 1);
    expect(listener).not.toHaveBeenCalled();
    await published;
    await until(() => listener.mock.calls.length > 0);
    expect(listener.mock.calls).toEqual([[1]]);
  });

  it('treats one function subscribed twice as two subscriptions', async () => {
    const pubsub = rig.engine();
    const listener = vi.fn();
    const ids = await Promise.all(range(2).map(() => pubsub.subscribe(rig.topic(), listener)));
    await deliver(pubsub, rig.topic(), ['twice']);
    pubsub.unsubscribe(ids[0]);
    await deliver(pubsub, rig.topic(), ['once']);
    expect(listener.mock.calls.flat()).toEqual(['twice', 'twice', 'once']);
  });

  it('decodes once, and gives every subscriber the same object', async () => {
    const deserializer = vi.fn((body) => JSON.parse(body.toString()));
    const pubsub = rig.engine({ deserializer });
    const [a, b] = [await listen(pubsub, rig.topic()), await listen(pubsub, rig.topic())];
    const iterator = await open(pubsub, rig.topic());
    const sent = { n: 1 };
    await deliver(pubsub, rig.topic(), [sent]);
    const [value] = await take(iterator, 1);
    expect(value).toEqual(sent);
    expect(value).not.toBe(sent);
    expect(a.messages[0]).toBe(value);
    expect(b.messages[0]).toBe(value);
    expect(deserializer).toHaveBeenCalledOnce();
  });

  it('throws for an id that is unknown or already unsubscribed', async () => {
    const pubsub = rig.engine();
    const { id } = await listen(pubsub, rig.topic());
    expect(() => pubsub.unsubscribe(12345)).toThrow('12345');
    pubsub.unsubscribe(id);
    expect(() => pubsub.unsubscribe(id)).toThrow(String(id));
  });

  it('delivers after leaving and rejoining a topic, however soon', async () => {
    const pubsub = rig.engine();
    let listener = await listen(pubsub, rig.topic());
    for (const n of range(8)) {
      pubsub.unsubscribe(listener.id);
      if (n % 4 === 1) await Promise.resolve();
      if (n % 4 === 2) await new Promise((resolve) => setImmediate(resolve));
      if (n % 4 === 3) await rig.untilSubscribed(0);
      listener = await listen(pubsub, rig.topic());
      await pubsub.publish(rig.topic(), n);
      expect(await listener.got(1)).toEqual([n]);
    }
  });

  it('lets a listener remove itself and another in the middle of a delivery', async () => {
    const pubsub = rig.engine();
    const first = vi.fn(() => {
      pubsub.unsubscribe(id);
      pubsub.unsubscribe(second.id);
    });
    const id = await pubsub.subscribe(rig.topic(), first);
    const second = await listen(pubsub, rig.topic());
    const third = await listen(pubsub, rig.topic());
    await deliver(pubsub, rig.topic(), [1, 2]);
    expect(first).toHaveBeenCalledOnce();
    expect([second.messages, third.messages]).toEqual([[], [1, 2]]);
  });

  it('does not hand the message being delivered to a listener added meanwhile', async () => {
    const pubsub = rig.engine();
    let late;
    await pubsub.subscribe(rig.topic(), () => void (late ??= listen(pubsub, rig.topic())));
    await deliver(pubsub, rig.topic(), [1]);
    await deliver(pubsub, rig.topic(), [2]);
    expect((await late).messages).toEqual([2]);
  });

  const failure = new Error('listener failed');
  it.each([
    ['throws', throwing(failure)],
    ['rejects', () => Promise.reject(failure)],
  ])('reports a listener that %s once per message, and serves the others', async (_, listener) => {
    const pubsub = rig.engine();
    await pubsub.subscribe(rig.topic(), listener);
    const other = await listen(pubsub, rig.topic());
    await deliver(pubsub, rig.topic(), [1, 2]);
    expect(other.messages).toEqual([1, 2]);
    const event = { type: 'error', error: failure, topic: rig.topic() };
    expect(rig.events('error')).toEqual([event, event]);
  });

  it.each([[undefined], [null], ['text'], [Object.create(null)], [Symbol('odd')]])(
    'survives a listener that throws something other than an Error (%#)',
    async (thrown) => {
      const pubsub = rig.engine();
      await pubsub.subscribe(rig.topic(), throwing(thrown));
      await deliver(pubsub, rig.topic(), [1]);
      expect(rig.events('error')).toHaveLength(1);
    },
  );

  function silenceConsole() {
    const log = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => log.mockRestore());
    return log;
  }

  it.each([
    ['throws', throwing(new Error('onEvent failed'))],
    ['rejects', () => Promise.reject(new Error('onEvent failed'))],
  ])('goes on when onEvent itself %s', async (_, onEvent) => {
    silenceConsole();
    const pubsub = rig.engine({ onEvent });
    await pubsub.subscribe(rig.topic(), throwing(failure));
    const other = await listen(pubsub, rig.topic());
    await deliver(pubsub, rig.topic(), [1, 2]);
    expect(other.messages).toEqual([1, 2]);
  });

  it('refuses a cursor where no topic is durable', async () => {
    await expect(rig.engine().subscribe(rig.topic(), () => {}, { after: '1' })).rejects.toMatchObject({
      code: 'INVALID_CURSOR',
    });
    await listen(rig.engine(), rig.topic(), { after: null });
  });

  it('logs each distinct problem once when there is no onEvent', async () => {
    const log = silenceConsole();
    const pubsub = rig.engine({ onEvent: undefined });
    await pubsub.subscribe(rig.topic(), (message) => throwing(new Error(message))());
    await deliver(pubsub, rig.topic(), ['one', 'one', 'two', 'one', 'two']);
    expect(log).toHaveBeenCalledTimes(2);
  });

  it('logs nothing when there is an onEvent', async () => {
    const log = silenceConsole();
    const pubsub = rig.engine();
    await pubsub.subscribe(rig.topic(), throwing(failure));
    await deliver(pubsub, rig.topic(), [1]);
    expect(rig.events('error')).toHaveLength(1);
    expect(log).not.toHaveBeenCalled();
  });
}
