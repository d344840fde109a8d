import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { until } from '../../devkit/until';
import { listen, publishAll, range } from '../support/messages';
import { drain, PROTOCOLS, topicsOf, unique, useMosquitto } from './rig';

const TOPICS = ['a', 'a/', 'a/b', 'a//c', 'a/b/c', '/a', '/', '$app/b', 'a/$b', 'A'];
const MATCHES = {
  '#': TOPICS.filter((topic) => topic !== '$app/b'),
  '+': ['a', 'A'],
  'a/#': ['a', 'a/', 'a/b', 'a//c', 'a/b/c', 'a/$b'],
  'a/+': ['a/', 'a/b', 'a/$b'],
  'a/+/c': ['a//c', 'a/b/c'],
  '+/+': ['a/', 'a/b', '/a', '/', 'a/$b'],
  '+/b': ['a/b'],
  '/#': ['/a', '/'],
  '$app/#': ['$app/b'],
  a: ['a'],
};

const LEVELS = ['a', 'b', '', '$x', 'é *'];
const levels = (choices: string[], minLength: number) =>
  fc.array(fc.constantFrom(...choices), { minLength, maxLength: 3 });
const aTopic = levels(LEVELS, 1)
  .map((parts) => parts.join('/'))
  .filter(Boolean);
const aFilter = fc
  .tuple(levels([...LEVELS, '+', '+', '+'], 0), fc.boolean())
  .map(([parts, open]) => (open ? [...parts, '#'] : parts).join('/'))
  .filter(Boolean);

describe.each(PROTOCOLS)('on protocol $protocol', ({ version }) => {
  const { engine, observe, connect } = useMosquitto(version);

  test('overlapping filters each get what the specification says, once', async () => {
    const { pubsub } = await engine();
    const got = {};
    for (const filter of Object.keys(MATCHES)) got[filter] = await topicsOf(pubsub, filter);
    for (const topic of TOPICS) await pubsub.publish(topic, 1);
    await drain(pubsub);
    expect(got).toEqual(MATCHES);
  });

  test('each filter gets what Mosquitto gives a plain client that has only that filter', async () => {
    let delivered = 0;
    const cases = [
      fc.uniqueArray(aFilter, { minLength: 2, maxLength: 6 }),
      fc.array(aTopic, { minLength: 20 }),
    ] as const;
    const property = fc.asyncProperty(...cases, async (filters, topics) => {
      const { pubsub } = await engine();
      const oracles = await Promise.all(filters.map(observe));
      const ours = await Promise.all(filters.map((filter) => topicsOf(pubsub, filter)));
      for (const topic of topics) await pubsub.publish(topic, 1);
      await drain(pubsub);
      // The answer follows all that the broker has sent to that client.
      await Promise.all(oracles.map(({ client }) => client.unsubscribeAsync('nothing')));
      await Promise.all([pubsub.close(), ...oracles.map(({ client }) => client.endAsync())]);
      expect(ours).toEqual(oracles.map(({ packets }) => packets.map(({ topic }) => topic)));
      delivered += ours.flat().length;
    });
    await fc.assert(property, { seed: 1883, numRuns: 30, endOnFailure: true });
    expect(delivered).toBeGreaterThan(200);
  });

  test('a filter that ends leaves its neighbours in the tree', async () => {
    const { pubsub } = await engine();
    const [parent, child] = [await listen(pubsub, 'a/+'), await listen(pubsub, 'a/+/c')];
    pubsub.unsubscribe(parent.id);
    await Promise.all([pubsub.publish('a/b', 1), pubsub.publish('a/b/c', 2)]);
    expect([await child.got(1), parent.messages]).toEqual([[2], []]);
  });

  test.each([true, false])('pattern: %s changes nothing', async (pattern) => {
    const { pubsub } = await engine();
    const [glob, plus] = [await listen(pubsub, 'a/*', { pattern }), await listen(pubsub, 'a/+', { pattern })];
    for (const topic of ['a/b', 'a/*']) await pubsub.publish(topic, topic);
    expect([await plus.got(2), await glob.got(1)]).toEqual([['a/b', 'a/*'], ['a/*']]);
  });

  test.each(['', 'app/'])('a $share group with prefix %j divides the messages', async (prefix) => {
    const engines = [await engine({ prefix }), await engine({ prefix })];
    const members = await Promise.all(engines.map(({ pubsub }) => listen(pubsub, '$share/group/jobs/+')));
    await publishAll(engines[0]!.pubsub, 'jobs/a', range(20));
    for (const { pubsub } of engines) await drain(pubsub);
    expect(members.map(({ messages }) => messages.length)).toEqual([10, 10]);
    expect(new Set(members.flatMap(({ messages }) => messages))).toEqual(new Set(range(20)));
  });

  test('prefix is on the wire, and subscribers see neither it nor topics outside it', async () => {
    const prefix = `${unique()}/`;
    const [{ pubsub }, wire, device] = [await engine({ prefix }), await observe('#'), await connect()];
    const topics = await topicsOf(pubsub, '#');
    for (const topic of ['outside', prefix.slice(0, -1)]) await device.publishAsync(topic, '1', { qos: 1 });
    await pubsub.publish('a/b', 1);
    await until(() => topics.length);
    expect(topics).toEqual(['a/b']);
    expect((await wire.got(3))[2].topic).toBe(`${prefix}a/b`);
  });
});

describe('with subscription identifiers', () => {
  const { engine } = useMosquitto(5);

  test('a shared and a plain filter each get a message once, though the broker sends two copies', async () => {
    const { pubsub, received } = await engine();
    const both = [await listen(pubsub, '$share/group/a'), await listen(pubsub, 'a')];
    await pubsub.publish('a', 1);
    await drain(pubsub);
    expect(received.filter(({ topic }) => topic === 'a')).toHaveLength(2);
    expect(both.map(({ messages }) => messages)).toEqual([[1], [1]]);
  });
});
