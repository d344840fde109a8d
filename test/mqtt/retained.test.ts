import { describe, expect, test } from 'vitest';
import { listen, nextTurn, open, range, take } from '../support/messages';
import { atQos, drain, PROTOCOLS, unique, useMosquitto } from './rig';

describe.each(PROTOCOLS)('on protocol $protocol', ({ version }) => {
  const { engine, connect } = useMosquitto(version);

  /** An engine with a prefix of its own, under which the broker retains each topic's name. */
  async function retaining(topics: string[], options: object = atQos(1)) {
    const [prefix, device] = [`${unique()}/`, await connect()];
    const retain = (topic: string, value: unknown = topic) =>
      device.publishAsync(prefix + topic, JSON.stringify(value), { qos: 1, retain: true });
    for (const topic of topics) await retain(topic);
    const { pubsub } = await engine({ prefix, ...options });
    async function gotBy(subscribers) {
      await drain(pubsub);
      return subscribers.map(({ messages }) => messages);
    }
    return { pubsub, retain, gotBy };
  }

  test.each([0, 1, 2])('each later subscriber gets it once, at QoS %i', async (qos) => {
    const { pubsub, gotBy } = await retaining(['a'], atQos(qos));
    const all = [await listen(pubsub, 'a'), await listen(pubsub, 'a')];
    all.push(...(await Promise.all([listen(pubsub, 'a'), listen(pubsub, 'a')])));
    expect(await take(await open(pubsub, 'a'), 1)).toEqual(['a']);
    expect(await gotBy(all)).toEqual([['a'], ['a'], ['a'], ['a']]);
  });

  test('subscribers who come while a SUBSCRIBE is unanswered get each once', async () => {
    const { pubsub, gotBy } = await retaining(['a', 'b']);
    const joining: Promise<unknown>[] = [];
    for (const _ of range(30)) {
      joining.push(listen(pubsub, '+'));
      await nextTurn();
    }
    expect(await gotBy(await Promise.all(joining))).toEqual(range(30).map(() => ['a', 'b']));
  });

  test('overlapping filters get it once each, together or in turn', async () => {
    const { pubsub, gotBy } = await retaining(['a/b']);
    const all = await Promise.all([listen(pubsub, 'a/#'), listen(pubsub, '+/b')]);
    for (const filter of ['a/b', 'a/+', 'a/#']) all.push(await listen(pubsub, filter));
    expect(await gotBy(all)).toEqual(range(5).map(() => ['a/b']));
  });

  test('one that was heard live is not repeated, even with rap asked for', async () => {
    const { pubsub, retain, gotBy } = await retaining(['a'], { subscribeOptions: () => ({ rap: true }) });
    const early = await listen(pubsub, '+');
    await retain('a', 'newer');
    await retain('b');
    await early.got(3);
    const late = await listen(pubsub, '+');
    expect(await gotBy([early, late])).toEqual([
      ['a', 'newer', 'b'],
      ['newer', 'b'],
    ]);
  });

  test('a subscriber that replaces the last one in the same tick gets it', async () => {
    const { pubsub, gotBy } = await retaining(['a']);
    const first = await listen(pubsub, 'a');
    await first.got(1);
    pubsub.unsubscribe(first.id);
    expect(await gotBy([first, await listen(pubsub, 'a')])).toEqual([['a'], ['a']]);
  });

  test('300 of them at QoS 1 reach subscribers who come while the broker holds some back', async () => {
    const topics = range(300).map((n) => `n${n}`);
    const { pubsub, gotBy } = await retaining(topics);
    const all = [await listen(pubsub, '+'), await listen(pubsub, '+'), await listen(pubsub, '+')];
    const sorted = (await gotBy(all)).map((messages) => messages.toSorted());
    expect(sorted).toEqual(all.map(() => topics.toSorted()));
  });
});
