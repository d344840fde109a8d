import { expect, it, vi } from 'vitest';
import { deliver, listen, open, take } from '../support/messages';
import type { Rig } from './harness';

export function patterns(rig: Rig) {
  it.each([[undefined], ['app:']])('names the topic and the pattern (prefix %s)', async (prefix) => {
    const deserializer = vi.fn((body, _context) => body.toString());
    const filter = vi.fn((_payload, _meta) => true);
    const pubsub = rig.engine({ prefix, deserializer });
    const [pattern, topic] = [rig.pattern('room'), rig.topic('room/7')];
    const iterator = await open(pubsub, pattern, { pattern: true, filter, map: (_, meta) => meta });
    await pubsub.publish(topic, 1);
    expect(await take(iterator, 1)).toEqual([{ topic, pattern }]);
    expect(filter.mock.calls).toEqual([['1', { topic, pattern }]]);
    expect(deserializer.mock.calls[0][1]).toEqual({ channel: topic, pattern });
  });

  it('keeps the topic of each message that waits in the queue', async () => {
    const pubsub = rig.engine();
    const map = async (_, { topic }) => topic;
    const iterator = await open(pubsub, rig.pattern('room'), { pattern: true, map });
    const topics = ['room/1', 'room/2', 'room/3'].map(rig.topic);
    for (const topic of topics) await deliver(pubsub, topic, [1]);
    expect(await take(iterator, 3)).toEqual(topics);
  });

  it('delivers once to each of a topic and two patterns that overlap', async () => {
    const pubsub = rig.engine();
    const topic = rig.topic('room/7/chat');
    const all = await Promise.all([
      listen(pubsub, topic),
      listen(pubsub, rig.pattern('room'), { pattern: true }),
      listen(pubsub, rig.pattern('room/7'), { pattern: true }),
    ]);
    await pubsub.publish(topic, 1);
    await pubsub.publish(topic, 2);
    for (const listener of all) expect(await listener.got(2)).toEqual([1, 2]);
  });

  it('leaves a pattern with its last listener', async () => {
    const pubsub = rig.engine();
    const first = await listen(pubsub, rig.pattern('room'), { pattern: true });
    const second = await listen(pubsub, rig.pattern('room'), { pattern: true });
    pubsub.unsubscribe(first.id);
    await pubsub.publish(rig.topic('room/1'), 1);
    expect([await second.got(1), first.messages]).toEqual([[1], []]);
    pubsub.unsubscribe(second.id);
    await rig.untilSubscribed(0);
  });

  if (!rig.can.globs) return;

  it('keeps a topic and a pattern of the same text apart', async () => {
    const pubsub = rig.engine();
    const text = rig.pattern('room');
    const [literal, glob] = await Promise.all([
      listen(pubsub, text),
      listen(pubsub, text, { pattern: true }),
    ]);
    await pubsub.publish(rig.topic('room/1'), 'glob only');
    await glob.got(1);
    await pubsub.publish(text, 'both');
    await glob.got(2);
    pubsub.unsubscribe(glob.id);
    await rig.untilSubscribed(1);
    await pubsub.publish(text, 'literal only');
    expect(await literal.got(2)).toEqual(['both', 'literal only']);
    expect(glob.messages).toEqual(['glob only', 'both']);
  });

  it.each([
    ['h?llo', ['hllo', 'heello', 'héllo'], ['hello', 'h?llo']],
    ['h*llo', ['hell', 'Hello'], ['hllo', 'h/e.\nllo']],
    ['h[ae]llo', ['hillo', 'haello'], ['hallo', 'hello']],
    ['h[^e]llo', ['hello'], ['hallo']],
    ['h[a-c]llo', ['hdllo', 'h-llo'], ['hbllo']],
    ['h[c-a]llo', ['hdllo'], ['hbllo']],
    ['h\\*llo', ['hello'], ['h*llo']],
    ['a.(b)+|$', ['ax(b)+|$', 'a.b'], ['a.(b)+|$']],
    ['*a*a*a*b', ['a'.repeat(40)], ['xaxaxaxb']],
  ])('matches the glob %s as Redis does', async (glob, misses, hits) => {
    const pubsub = rig.engine();
    const listener = await listen(pubsub, rig.topic(glob), { pattern: true });
    for (const name of [...misses, ...hits]) await deliver(pubsub, rig.topic(name), [name]);
    expect(await listener.got(hits.length)).toEqual(hits);
  });

  it.each([
    ['a*:', 'abc:'],
    ['a?:', 'ab:'],
    ['[ab]:', 'a:'],
    ['a\\b:', 'ab:'],
    ['部屋:', '部:'],
  ])('takes the prefix %s as literal text inside a pattern', async (prefix, lookalike) => {
    const pubsub = rig.engine({ prefix });
    const iterator = await open(pubsub, '*', {
      pattern: true,
      map: (payload, meta) => ({ payload, ...meta }),
    });
    await deliver(rig.engine({ prefix: lookalike }), rig.topic(), ['theirs']);
    await pubsub.publish(rig.topic(), 'ours');
    expect(await take(iterator, 1)).toEqual([{ payload: 'ours', topic: rig.topic(), pattern: '*' }]);
  });
}
