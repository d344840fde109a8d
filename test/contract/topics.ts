import { expect, it, vi } from 'vitest';
import { deliver, listen, open, range, take, throwing } from '../support/messages';
import type { Rig } from './harness';

const ODD_TOPICS = [
  ['', ' ', 'two words', ' padded ', 'line\r\nbreak', 'nul\0', '"quoted"', '%s', '$&', '0', '00'],
  ['комната', '部屋', '🎉', 'caf\u00e9', 'cafe\u0301', 'Case', 'case'],
  ['{', '}', '{}', '{a}b', 'a}{b'],
  ['*', '?', 'c*', '[a-z]', '[', '\\', 'a\\*', '+', '#'],
  ['__proto__', 'constructor', 'toString', 'hasOwnProperty', 'then', 'undefined', 'null'],
  ['error', 'message', 'newListener', 'subscribe', 'pong'],
].flat();

export function topics(rig: Rig) {
  const allowed = (topic: string) => rig.can.allowsTopic?.(topic) ?? true;

  it.each([[undefined], ['app:']])('takes any string as a literal topic (prefix %s)', async (prefix) => {
    const names = ODD_TOPICS.filter(allowed);
    const pubsub = rig.engine({ prefix });
    const all = await Promise.all(names.map((name) => listen(pubsub, name)));
    const iterator = await open(pubsub, names, { map: (payload, { topic }) => [payload, topic] });
    expect(await rig.subscribed()).toBe(names.length);

    await Promise.all(names.map((name, i) => pubsub.publish(name, i)));
    const seen = (await take(iterator, names.length)).toSorted(([a], [b]) => a - b);
    expect(seen).toEqual(names.map((name, i) => [i, name]));
    expect(all.map(({ messages }) => messages)).toEqual(names.map((_, i) => [i]));

    for (const { id } of all) pubsub.unsubscribe(id);
    await iterator.return();
    await rig.untilSubscribed(0);
  });

  it('joins and leaves thousands of topics at once', async () => {
    const pubsub = rig.engine();
    const all = await Promise.all(range(3000).map((n) => listen(pubsub, rig.topic(`${n}`))));
    expect(await rig.subscribed()).toBe(3000);
    await pubsub.publish(rig.topic('2999'), 'last');
    expect(await all[2999].got(1)).toEqual(['last']);
    for (const { id } of all) pubsub.unsubscribe(id);
    await rig.untilSubscribed(0);
  });

  it('applies triggerTransform to subscribing only', async () => {
    const triggerTransform = vi.fn((trigger, { room }) => `${trigger}/${room}`);
    const pubsub = rig.engine({ triggerTransform });
    const listener = await listen(pubsub, rig.topic(), { room: 7 });
    await pubsub.publish(rig.topic('topic/7'), 'hello');
    expect(await listener.got(1)).toEqual(['hello']);
    expect(triggerTransform.mock.calls).toEqual([[rig.topic(), { room: 7 }]]);
  });

  it("gives triggerTransform an iterator's whole options, or an empty object", async () => {
    const triggerTransform = vi.fn((trigger, _options) => trigger);
    const pubsub = rig.engine({ triggerTransform });
    const options = { room: 7, maxQueue: 5, filter: () => true };
    await open(pubsub, rig.topic('a'), options);
    await open(pubsub, rig.topic('b'));
    await listen(pubsub, rig.topic('c'));
    expect(triggerTransform.mock.calls).toEqual([
      [rig.topic('a'), options],
      [rig.topic('b'), {}],
      [rig.topic('c'), {}],
    ]);
  });

  it('leaves nothing subscribed when triggerTransform throws for one topic of an iterator', async () => {
    const failure = new Error('no such room');
    const pubsub = rig.engine({ triggerTransform: (t) => (t === 'bad' ? throwing(failure)() : t) });
    await expect(async () => pubsub.asyncIterator([rig.topic(), 'bad']).next()).rejects.toBe(failure);
    await deliver(pubsub, rig.topic('fence'), [1]);
    await rig.untilSubscribed(0);
    expect(pubsub.stats().subscriptions).toBe(0);
  });

  it('never shows the prefix to the application', async () => {
    const deserializer = vi.fn((body, _context) => body.toString());
    const pubsub = rig.engine({ prefix: 'app:', deserializer });
    const iterator = await open(pubsub, rig.topic(), { map: (_, meta) => meta.topic });
    await pubsub.subscribe(rig.topic(), throwing(new Error('failed')));
    await deliver(pubsub, rig.topic(), [1]);
    expect(await take(iterator, 1)).toEqual([rig.topic()]);
    expect(deserializer.mock.calls[0][1]).toEqual({ channel: rig.topic() });
    expect(rig.events('error')).toMatchObject([{ topic: rig.topic() }]);
  });

  if (!rig.can.shared) return;

  it('keeps environments apart by prefix', async () => {
    const engines = ['staging:', 'live:', undefined].map((prefix) => rig.engine({ prefix }));
    const all = await Promise.all(engines.map((pubsub) => listen(pubsub, rig.topic())));
    for (const round of [0, 10]) {
      for (const [i, pubsub] of engines.entries()) await deliver(pubsub, rig.topic(), [round + i]);
    }
    expect(all.map(({ messages }) => messages)).toEqual(range(3).map((i) => [i, 10 + i]));
  });

  it('puts the prefix before the channel, both ways and after triggerTransform', async () => {
    const prefixed = rig.engine({ prefix: 'app:', triggerTransform: (trigger) => `${trigger}/x` });
    const plain = rig.engine();
    const inside = await listen(prefixed, rig.topic('in'));
    const outside = await listen(plain, `app:${rig.topic('out')}`);
    await plain.publish(`app:${rig.topic('in/x')}`, 'in');
    await prefixed.publish(rig.topic('out'), 'out');
    expect([await inside.got(1), await outside.got(1)]).toEqual([['in'], ['out']]);
  });
}
