import { describe, expect, onTestFinished, test } from 'vitest';
import { startRelay } from '../../devkit/relay';
import { listen, publishAll, range } from '../support/messages';
import { atQos, drain, PROTOCOLS, unique, useMosquitto } from './rig';

describe.each(PROTOCOLS)('on protocol $protocol', ({ version }) => {
  const { engine, observe, broker } = useMosquitto(version, { config: ['max_queued_messages 0'] });

  test.each([
    [1, 'puback'],
    [2, 'pubcomp'],
  ])('a publish at QoS %i resolves after its %s', async (qos, answer) => {
    const { pubsub, received } = await engine(atQos(qos));
    await pubsub.publish(unique(), 1);
    expect(received.at(-1).cmd).toBe(answer);
  });

  test('without answers, QoS 0 resolves, and QoS 1 and 2 are unconfirmed', async () => {
    const relay = await startRelay(broker());
    onTestFinished(() => relay.stop());
    const topic = unique();
    const { got } = await observe(topic);
    const options = { publishTimeout: 1000, publishOptions: (_, qos) => ({ qos }) };
    const { pubsub } = await engine(options, `mqtt://${relay.host}:${relay.port}`);
    relay.dropReplies();
    const results = await Promise.allSettled([0, 1, 2].map((qos) => pubsub.publish(topic, qos)));
    const timedOut = { reason: { code: 'PUBLISH_UNCONFIRMED' } };
    expect(results).toMatchObject([{ status: 'fulfilled' }, timedOut, timedOut]);
    expect(await got(2)).toMatchObject([{ qos: 0 }, { qos: 1 }]);
    relay.cut();
  });

  test.each([
    { qos: 1, count: 1500, window: version === 5 ? 20 : 1000, answer: 'puback' },
    { qos: 2, count: 300, window: 20, answer: 'pubcomp' },
  ])(
    'a burst at QoS $qos arrives once, in order, $window at a time',
    async ({ qos, count, window, answer }) => {
      const [{ pubsub, client }, other, topic] = [
        await engine(atQos(qos)),
        await engine(atQos(qos)),
        unique(),
      ];
      let [unanswered, most] = [0, 0];
      client.on('packetsend', ({ cmd }) => cmd === 'publish' && (most = Math.max(most, ++unanswered)));
      client.on('packetreceive', ({ cmd }) => cmd === answer && unanswered--);
      const { messages } = await listen(other.pubsub, topic);
      await publishAll(pubsub, topic, range(count));
      await drain(other.pubsub);
      expect(messages).toEqual(range(count));
      expect(most).toBe(window);
    },
  );

  test('a filter has the highest QoS asked for, until its last subscriber leaves', async () => {
    const { pubsub, received } = await engine({
      publishOptions: () => ({ qos: 2 }),
      subscribeOptions: (_, own) => own,
    });
    const topic = unique();
    const ids: number[] = [];
    async function qosAfterJoining(qos: number) {
      const { id, got } = await listen(pubsub, topic, { qos });
      ids.push(id);
      await pubsub.publish(topic, qos);
      await got(1);
      return received.findLast(({ cmd }) => cmd === 'publish').qos;
    }
    expect([await qosAfterJoining(0), await qosAfterJoining(2), await qosAfterJoining(1)]).toEqual([0, 2, 2]);
    pubsub.unsubscribe(ids.splice(1, 1)[0]!);
    expect(await qosAfterJoining(0)).toBe(2);
    for (const id of ids) pubsub.unsubscribe(id);
    expect(await qosAfterJoining(1)).toBe(1);
  });

  test('subscribers who come together share a SUBSCRIBE with the highest QoS', async () => {
    const { pubsub, sent } = await engine({ subscribeOptions: (_, own) => own });
    await Promise.all([0, 2, 1].map((qos) => listen(pubsub, 'together', { qos })));
    expect(sent).toMatchObject([{ cmd: 'subscribe', subscriptions: [{ qos: 2 }] }]);
  });
});
