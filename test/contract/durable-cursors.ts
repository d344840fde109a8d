import { expect, test } from 'vitest';
import { cursorOf, PubSubError } from '../../src';
import { DONE, listen, open, publishAll, rejection, take } from '../support/messages';
import { codeOf, durableEngine, expectCaughtUp, missed, numbered, withCursor } from './durable-support';
import type { Rig } from './harness';

export function cursors(rig: Rig) {
  test("after a payload's cursor come exactly the later messages", async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const live = await open(pubsub, topic);
    await publishAll(pubsub, topic, numbered(3));
    await publishAll(pubsub, topic, numbered(2, 3));
    const given = (await take(live, 5)).map(cursorOf);
    await live.return();

    const other = rig.can.shared ? durableEngine(rig) : pubsub;
    const resumed = await Promise.all(given.map((after) => open(other, topic, { after })));
    await pubsub.publish(topic, { n: 5 });
    for (const [index, iterator] of resumed.entries()) {
      const rest = await take(iterator, 5 - index);
      expect(rest).toEqual(numbered(5 - index, index + 1));
      expect(rest.slice(0, -1).map(cursorOf)).toEqual(given.slice(index + 1));
      expect(given[index]).toMatch(/^[\w.-]{1,64}$/);
    }
  });

  test('null and undefined mean now', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    await pubsub.publish(topic, 'earlier');
    const iterators = await Promise.all([null, undefined].map((after) => open(pubsub, topic, { after })));
    await pubsub.publish(topic, 'later');
    for (const iterator of iterators) expect(await take(iterator, 1)).toEqual(['later']);
  });

  test('only the delivered object of a durable topic has a cursor, which leaves no trace on it', async () => {
    const [topic, plain] = [rig.topic(), rig.topic('plain')];
    const pubsub = durableEngine(rig, { topics: topic });
    const [kept, passing] = await Promise.all([listen(pubsub, topic), listen(pubsub, plain)]);
    const sent = { n: 1 };
    await Promise.all([pubsub.publish(topic, sent), pubsub.publish(plain, sent)]);
    const [[payload], [plainPayload]] = [await kept.got(1), await passing.got(1)];
    expect(cursorOf(payload)).toBe(await pubsub.position(topic));
    expect(Reflect.ownKeys(payload)).toEqual(['n']);
    for (const other of [sent, { ...payload }, plainPayload, 1, null])
      expect(cursorOf(other)).toBeUndefined();
  });

  test('meta.cursor resumes all the topics, in any order, silent ones and primitives included', async () => {
    const pubsub = durableEngine(rig);
    const topics = ['a', 'b', 'silent'].map(rig.topic);
    const live = await open(pubsub, topics, { map: withCursor });
    await Promise.all([0, 1, 2, 3, 4, 5].map((n) => pubsub.publish(topics[n % 2], n)));
    const seen = await take(live, 6);
    await live.return();
    await pubsub.publish(topics[2], 6);

    for (const [index, { cursor }] of seen.entries()) {
      const resumed = await open(pubsub, topics.toReversed(), { after: cursor });
      const rest = [...seen.slice(index + 1).map(({ payload }) => payload), 6];
      expect(new Set(await take(resumed, rest.length))).toEqual(new Set(rest));
    }
  });

  test('the position of an empty topic is stable, and leads to its first message', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const after = await pubsub.position(topic);
    expect(await pubsub.position([topic])).toBe(after);
    await expectCaughtUp(pubsub, topic, await open(pubsub, topic, { after }));
  });

  test('position, query, subscribe: what changes in between arrives, and nothing older', async () => {
    const pubsub = durableEngine(rig);
    const topics = ['a', 'b'].map(rig.topic);
    await pubsub.publish(topics[0], 'before');
    const after = await pubsub.position(topics);
    await Promise.all(topics.map((topic) => pubsub.publish(topic, topic)));
    const iterator = await open(pubsub, topics, { after });
    expect(new Set(await take(iterator, 2))).toEqual(new Set(topics));
    await expectCaughtUp(pubsub, topics[0], iterator);
  });

  test('position applies triggerTransform', async () => {
    const pubsub = durableEngine(rig, {}, { triggerTransform: (name, { room }) => rig.topic(name + room) });
    const after = await pubsub.position('room', { room: 7 });
    await pubsub.publish(rig.topic('room7'), 'hello');
    expect(await take(pubsub.asyncIterator('room', { room: 7, after }), 1)).toEqual(['hello']);
  });

  test('a cursor that is malformed or for other topics gets INVALID_CURSOR, and leaves nothing', async () => {
    const [a, b, c, plain] = ['a', 'b', 'c', 'plain'].map(rig.topic);
    const pubsub = durableEngine(rig, { topics: [a, b, c] });
    const [ofA, ofBoth] = [await pubsub.position(a), await pubsub.position([a, b])];
    const malformed = ['', 'secret', '1', `2${ofA.slice(1)}`, ofA.slice(0, -1), `${ofA}.`, ` ${ofA}\n`];
    const tooMuch = [ofA + ofA.slice(1), ofA + 'x'.repeat(1e6)];
    const cases: [string | string[], unknown, object?][] = [
      ...[...malformed, ...tooMuch, 0, false, {}, [ofA]].map((after): [string, unknown] => [a, after]),
      [b, ofA],
      [a, ofBoth],
      [[a, b], ofA],
      [[a, c], ofBoth],
      [[a, b, c], ofBoth],
      [[a, a], ofBoth],
      [[], ofA],
      [plain, ofA],
      [[a, plain], ofA],
    ];
    if (rig.can.wildcard) cases.push([a, ofA, { pattern: true }]);

    for (const [topics, after, more] of cases) {
      const iterator = pubsub.asyncIterator(topics, { after, ...more });
      const errors = [await rejection(iterator.next())];
      expect(await iterator.next()).toEqual(DONE);
      if (typeof topics === 'string')
        errors.push(await rejection(listen(pubsub, topics, { after, ...more })));
      for (const error of errors) {
        expect(error).toBeInstanceOf(PubSubError);
        expect(error.code).toBe('INVALID_CURSOR');
        expect(error.message).not.toContain('secret');
      }
      expect(pubsub.stats()).toMatchObject({ subscriptions: 0, topics: 0 });
    }
    expect(await codeOf(rig.engine().asyncIterator(a, { after: ofA }).next())).toBe('INVALID_CURSOR');
  });

  test('a well-formed cursor of a place that never was gets HISTORY_LOST, and harms nobody else', async () => {
    const [pubsub, topic] = [durableEngine(rig), rig.topic()];
    const real = await missed(pubsub, topic, numbered(3));
    const head = await pubsub.position(topic);
    const forged = [
      head.replace(/\w+$/, (mark) => (mark === 'aaaaaa' ? 'bbbbbb' : 'aaaaaa')),
      head.replace(/\d+-\d+(?=-\w+$)/, '0-0'),
      head.replace(/\d+-\d+(?=-\w+$)/, '999999999999999-999999999999999'),
    ];
    const honest = pubsub.asyncIterator(topic, { after: real });
    const codes = Promise.all(forged.map((after) => codeOf(pubsub.asyncIterator(topic, { after }).next())));
    expect(await take(honest, 3)).toEqual(numbered(3));
    expect(await codes).toEqual(forged.map(() => 'HISTORY_LOST'));
  });

  test('misuse gets a TypeError that names the option', async () => {
    const wrong: [unknown, string][] = [
      [true, 'durable'],
      ['a.*', 'durable'],
      ...[undefined, false, 1, [1], /a/].map((topics): [unknown, string] => [{ topics }, 'durable.topics']),
    ];
    for (const name of ['maxLength', 'ttl']) {
      for (const value of [0, -1, 1.5, '10', NaN, Infinity]) {
        wrong.push([{ topics: true, [name]: value }, `durable.${name}`]);
      }
    }
    for (const [durable, name] of wrong) {
      expect(() => rig.engine({ durable })).toThrow(TypeError);
      expect(() => rig.engine({ durable })).toThrow(name);
    }

    const topic = rig.topic();
    const calls: [Promise<unknown>, string][] = [
      [rejection(rig.engine().position(topic)), 'durable.topics'],
      [rejection(durableEngine(rig, { topics: topic }).position([topic, 'plain'])), 'durable.topics'],
      [rejection(durableEngine(rig, { topics: async () => true }).publish(topic, 1)), 'durable.topics'],
      [rejection(durableEngine(rig).publish('a__durable:1:b', 1)), '__durable:1:'],
    ];
    for (const [error, name] of calls) {
      expect(await error).toMatchObject({ name: 'TypeError', message: expect.stringContaining(name) });
    }
  });
}
