import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { Aedes } from 'aedes';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MQTTPubSub } from '../../src/mqtt';
import { listen, rejection } from '../support/messages';
import { atQos, drain, PROTOCOLS, useMosquitto } from './rig';

const deep = (levels: number) => Array(levels).fill('a').join('/');

const BAD_TEXT = Object.entries({
  'no text': '',
  NUL: 'a\0',
  'a line feed': 'a\n',
  DEL: 'a\x7f',
  'a C1 control': 'a\x9f',
  'U+FDD0': 'a\ufdd0',
  'U+1FFFF': 'a\u{1ffff}',
  '202 levels': deep(202),
});
const OVER_OUR_LIMITS = Object.entries({ '65,536 bytes': 'é'.repeat(32_768) });
const BAD_TOPICS = [...BAD_TEXT, ...Object.entries({ '+': 'a/+', '#': 'a#' })];
const BAD_FILTERS = [...BAD_TEXT, ...['a/#/b', 'a#', 'a+', '+a', '##', '++'].map((text) => [text, text])];
const GOOD = Object.entries({
  '201 levels': deep(201),
  '65,535 bytes': `${'é'.repeat(32_767)}a`,
  'the neighbours of what is forbidden': ' ~\xa0\ufdcf\ufdf0\ufffd\u{1f600}',
  'half a surrogate pair': 'a\ud800',
});

describe.each(PROTOCOLS)('on protocol $protocol', ({ version }) => {
  const { engine, connect } = useMosquitto(version);

  test.each([...BAD_TOPICS, ...OVER_OUR_LIMITS])('a topic with %s is never sent', async (_, topic) => {
    const { pubsub, sent } = await engine(atQos(1));
    expect(await rejection(pubsub.publish(topic, 1))).toMatchObject({ code: 'PUBLISH_REFUSED' });
    expect(sent).toEqual([]);
    await drain(pubsub);
  });

  const shares = ['$share', '$share/group', '$share/group/', '$share//a', '$share/+/a'].map((text) => [
    text,
    text,
  ]);
  test.each([...BAD_FILTERS, ...OVER_OUR_LIMITS, ...shares])(
    'a filter with %s is never sent',
    async (_, filter) => {
      const { pubsub, sent } = await engine();
      expect(await rejection(listen(pubsub, filter!))).toMatchObject({ code: 'SUBSCRIBE_REFUSED' });
      expect(sent).toEqual([]);
      await drain(pubsub);
    },
  );

  test.each(BAD_TOPICS)('Mosquitto does end a connection over a topic with %s', async (_, topic) => {
    const client = await connect();
    const closed = once(client.stream, 'close');
    client.publish(topic, '1');
    await closed;
    expect(client.connected).toBe(false);
  });

  test.each(GOOD)('a topic with %s works', async (_, topic) => {
    const { pubsub } = await engine(atQos(1));
    const { got } = await listen(pubsub, topic);
    await pubsub.publish(topic, 1);
    expect(await got(1)).toEqual([1]);
  });

  test("the prefix counts towards the limits, and a wildcard can't split its last level", async () => {
    const { pubsub, sent } = await engine({ prefix: 'app/v1-' });
    expect(await rejection(pubsub.publish(deep(201), 1))).toMatchObject({ code: 'PUBLISH_REFUSED' });
    for (const filter of ['a'.repeat(65_530), '#', '+/a']) {
      expect(await rejection(listen(pubsub, filter))).toMatchObject({ code: 'SUBSCRIBE_REFUSED' });
    }
    expect(sent).toEqual([]);
  });

  test.each([3, -1, '1', NaN])('qos %o fails its caller, and the connection goes on', async (qos) => {
    const choose = (topic: string) => (topic === 'bad' ? { qos } : {});
    const { pubsub } = await engine({ publishOptions: choose, subscribeOptions: choose });
    await expect(pubsub.publish('bad', 1)).rejects.toThrow('The qos from publishOptions must be');
    await expect(listen(pubsub, 'bad')).rejects.toThrow('The qos from subscribeOptions must be');
    await drain(pubsub);
  });

  describe('under an ACL', () => {
    const acl = 'topic readwrite $drain/#\ntopic read closed\n';
    const guarded = useMosquitto(version, { config: ['acl_file acl'], files: { acl } });
    const outcome = version === 5 ? { reason: { code: 'PUBLISH_REFUSED' } } : { status: 'fulfilled' };

    test.each([1, 2])(
      'forbidden publishes at QoS %i are dropped, and only protocol 5 says so',
      async (qos) => {
        const { pubsub } = await guarded.engine(atQos(qos));
        const { messages } = await listen(pubsub, 'closed');
        // This is more than may be unanswered at once, so a refusal that kept its slot would block the rest.
        const results = await Promise.allSettled(
          Array.from({ length: 30 }, () => pubsub.publish('closed', 1)),
        );
        expect(results).toMatchObject(results.map(() => outcome));
        await drain(pubsub);
        expect(messages).toEqual([]);
      },
    );
  });
});

describe('with the limits that a broker names on protocol 5', () => {
  const { engine } = useMosquitto(5, {
    config: ['max_qos 1', 'retain_available false', 'max_packet_size 1000'],
  });

  test.each([
    ['QoS 2', { qos: 2 }],
    ['retain', { retain: true }],
    ['too many bytes', { qos: 1, text: 'a'.repeat(1000) }],
    ['too many bytes at QoS 0', { text: 'a'.repeat(1000) }],
  ])('a publish with %s is refused, and the connection goes on', async (_name, payload) => {
    const { pubsub } = await engine({ publishOptions: (_, own) => ({ qos: own?.qos, retain: own?.retain }) });
    expect(await rejection(pubsub.publish('a', payload))).toMatchObject({ code: 'PUBLISH_REFUSED' });
    await drain(pubsub);
  });

  test('a filter with too many bytes is refused, and the connection goes on', async () => {
    const { pubsub } = await engine();
    expect(await rejection(listen(pubsub, 'a'.repeat(1000)))).toMatchObject({ code: 'SUBSCRIBE_REFUSED' });
    await drain(pubsub);
  });

  test('a subscription gets the QoS that the broker grants', async () => {
    const grants: unknown[] = [];
    const { pubsub } = await engine({
      ...atQos(2),
      onMQTTSubscribe: (_, granted) => grants.push(...granted),
    });
    await listen(pubsub, 'a');
    expect(grants).toEqual([{ topic: 'a', qos: 1 }]);
  });
});

// Mosquitto's ACL file grants every SUBSCRIBE, and withholds the messages instead.
test('a filter that the broker turns down is refused, and the others go on', async () => {
  const aedes = await Aedes.createBroker({
    authorizeSubscribe: (_client, wanted, answer) => answer(null, wanted.topic === 'secret' ? null : wanted),
  });
  const server = createServer((socket) => aedes.handle(socket));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const brokerUrl = `mqtt://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const types: string[] = [];
  const pubsub = new MQTTPubSub({ brokerUrl, onEvent: ({ type }) => void types.push(type) });
  onTestFinished(async () => {
    await pubsub.close();
    aedes.close();
    server.close();
  });
  const [error, allowed] = await Promise.all([rejection(listen(pubsub, 'secret')), listen(pubsub, 'open')]);
  expect(error).toMatchObject({ code: 'SUBSCRIBE_REFUSED' });
  await pubsub.publish('open', 1);
  expect(await allowed.got(1)).toEqual([1]);
  expect(types).not.toContain('disconnected');
});
