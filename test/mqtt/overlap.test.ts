import { describe, expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { listen, range } from '../support/messages';
import { atQos, drain, PROTOCOLS, useMosquitto } from './rig';

describe.each(PROTOCOLS)('a broker that sends a copy for each filter, on $protocol', ({ version }) => {
  const { engine, observe } = useMosquitto(version, { config: ['allow_duplicate_messages true'] });

  it('does so to a plain client', async () => {
    const { client, got } = await observe('a/b');
    await client.subscribeAsync(['a/+', 'a/#']);
    await client.publishAsync('a/b', '1');
    expect(await got(3)).toHaveLength(3);
  });

  it.each([[['a/b', 'a/+', 'a/#']], [['a/#', 'a/+', 'a/b', 'a/b']], [['a/+', 'a/b/#', '#', 'a/+/#']]])(
    'gives each of %j every message once, repeats included, as they leave one by one',
    async (filters) => {
      const { pubsub } = await engine(atQos(1));
      const listeners: any[] = [];
      for (const filter of filters) listeners.push(await listen(pubsub, filter));
      while (listeners.length > 0) {
        await drain(pubsub);
        for (const payload of [1, 1, 2]) await pubsub.publish('a/b', payload);
        await drain(pubsub);
        expect(listeners.map(({ messages }) => messages.splice(0))).toEqual(listeners.map(() => [1, 1, 2]));
        pubsub.unsubscribe(listeners.shift().id);
      }
    },
  );

  it('loses nothing of a narrow filter while the wide one leaves', async () => {
    const { pubsub, events, sent } = await engine(atQos(1));
    const [narrow, wide] = [await listen(pubsub, 'a/b'), await listen(pubsub, 'a/#')];
    pubsub.unsubscribe(wide.id);
    for (const n of range(20)) await pubsub.publish('a/b', n);
    await drain(pubsub);
    expect([...new Set(narrow.messages)]).toEqual(range(20));
    expect(sent.flatMap((packet) => packet.unsubscriptions ?? [])).toContain('a/#');
    expect(events.filter(({ type }) => type === 'gap')).toEqual([]);
  });

  it('restores a narrow filter, with a gap, when the owner of the client removes the wide one', async () => {
    const { pubsub, client, events } = await engine(atQos(1));
    const [narrow] = [await listen(pubsub, 'a/b'), await listen(pubsub, 'a/#')];
    await client.unsubscribeAsync('a/#');
    const gaps = () => events.flatMap(({ topics = [], patterns = [] }) => [...topics, ...patterns]);
    await until(() => gaps().length === (version === 4 ? 2 : 1), 'the gaps');
    await pubsub.publish('a/b', 1);
    await drain(pubsub);
    expect(narrow.messages).toEqual([1]);
  });

  it('tells the copies of filters that only cross apart on protocol 5 alone', async () => {
    const { pubsub } = await engine(atQos(1));
    const [{ messages }] = [await listen(pubsub, 'a/+'), await listen(pubsub, '+/b')];
    await pubsub.publish('a/b', 1);
    await drain(pubsub);
    expect(messages).toEqual(version === 5 ? [1] : [1, 1]);
  });
});
