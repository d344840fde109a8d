import { createRequire } from 'node:module';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startRelay } from '../../devkit/relay';
import { until } from '../../devkit/until';
import { MQTTPubSub } from '../../src/mqtt';
import { listen, range, take, throwing } from '../support/messages';
import { drain, unique, useMosquitto } from './rig';

const require = createRequire(import.meta.url);
const { MQTTPubSub: Theirs } = require('graphql-mqtt-subscriptions');
const { engine, observe, connect, broker } = useMosquitto(4);

async function both(options: object = {}) {
  const theirs = new Theirs({ brokerUrl: broker().url, ...options });
  onTestFinished(() => void theirs.mqttConnection.end(true));
  await until(() => theirs.mqttConnection.connected);
  const { pubsub: ours, events } = await engine(options);
  return { theirs, ours, events };
}

describe('on the wire', () => {
  const PAYLOADS = [
    { a: [1, null], at: new Date(0) },
    'café ☕',
    '12',
    '',
    0,
    false,
    null,
    Buffer.from([0, 255]),
  ];

  test.each([undefined, 'utf8', 'latin1', 'utf16le', 'base64'])(
    'both send the same bytes and read them alike, with encoding %s',
    async (parseMessageWithEncoding) => {
      const [{ theirs, ours }, topic] = [await both({ parseMessageWithEncoding }), unique()];
      const [wire, there, here] = [
        await observe(topic),
        await listen(theirs, topic),
        await listen(ours, topic),
      ];
      const { length } = PAYLOADS;
      for (const payload of PAYLOADS) theirs.publish(topic, payload);
      await wire.got(length);
      for (const payload of PAYLOADS) await ours.publish(topic, payload);
      const bodies = (await wire.got(2 * length)).map(({ payload, qos, retain }) => [payload, qos, retain]);
      expect(bodies.slice(length)).toEqual(bodies.slice(0, length));
      expect(await here.got(2 * length)).toEqual(await there.got(2 * length));
    },
  );

  test("both hand over a device's text as it is when it isn't JSON", async () => {
    const [{ theirs, ours }, topic, device] = [await both(), unique(), await connect()];
    const listeners = [await listen(theirs, topic), await listen(ours, topic)];
    for (const text of ['on', '', '21.5']) await device.publishAsync(topic, text);
    for (const { got } of listeners) expect(await got(3)).toEqual(['on', '', 21.5]);
  });

  test('a serializer and a deserializer carry raw bytes', async () => {
    const [topic, bytes] = [unique(), Buffer.from([0, 255])];
    const { pubsub } = await engine({ serializer: (body) => body, deserializer: (body) => body });
    const [wire, here] = [await observe(topic), await listen(pubsub, topic)];
    await pubsub.publish(topic, bytes);
    expect([(await wire.got(1))[0].payload, ...(await here.got(1))]).toEqual([bytes, bytes]);
  });
});

describe('the differences', () => {
  test('its client is mqtt 2, which works here too', async () => {
    const { theirs } = await both();
    expect(createRequire(require.resolve('graphql-mqtt-subscriptions'))('mqtt/package.json').version).toMatch(
      /^2\./,
    );
    const pubsub = new MQTTPubSub({ client: theirs.mqttConnection, publishOptions: () => ({ qos: 1 }) });
    const topic = unique();
    const listeners = [await listen(pubsub, topic), await listen(pubsub, topic)];
    await pubsub.publish(topic, 1);
    expect(await Promise.all(listeners.map(({ got }) => got(1)))).toEqual([[1], [1]]);
    await pubsub.close();
    expect(theirs.mqttConnection.disconnecting).toBe(true);
  });

  test('publish returns true there, and here a promise whose failure is an event', async () => {
    const { theirs, ours, events } = await both();
    expect(theirs.publish(unique(), 1)).toBe(true);
    await expect(ours.publish(unique(), 1)).resolves.toBeUndefined();
    void ours.publish('#', 1);
    await until(() => events.some(({ error }) => error?.code === 'PUBLISH_REFUSED'));
  });

  test('only here does a later subscriber get subscribeOptions and the retained message', async () => {
    const [topic, calls] = [unique(), [] as unknown[]];
    const { theirs, ours } = await both({
      subscribeOptions: async (_, own) => {
        if (own?.who) calls.push(own.who);
      },
    });
    await (await connect()).publishAsync(topic, '1', { qos: 1, retain: true });
    async function later(pubsub, who: string) {
      await (await listen(pubsub, topic, { who })).got(1);
      const { messages } = await listen(pubsub, topic, { who });
      await drain(pubsub);
      return messages;
    }
    expect([await later(theirs, 'there'), await later(ours, 'here')]).toEqual([[], [1]]);
    expect(calls).toEqual(['there', 'here', 'here']);
  });

  test('an iterator subscribes when made and has no bound there, but not here', async () => {
    const [{ theirs, ours }, topic] = [await both({ maxQueue: 5, overflow: 'drop-oldest' }), unique()];
    const [there, here] = [theirs.asyncIterator(topic), ours.asyncIterator(topic)];
    await Promise.all([drain(theirs), drain(ours)]);
    await ours.publish(topic, 'early');
    await drain(ours);
    await here.ready();
    for (const n of range(50)) await ours.publish(topic, n).then(() => drain(ours));
    expect(await take(there, 51)).toEqual(['early', ...range(50)]);
    expect(await take(here, 5)).toEqual(range(5, 45));
  });

  test('wildcards match $ topics and miss an empty level there', async () => {
    const { theirs, ours } = await both();
    async function heard(pubsub) {
      await Promise.all([listen(pubsub, '$app/x'), listen(pubsub, 'e/#')]);
      const { messages } = await listen(pubsub, '+/x');
      const empty = await listen(pubsub, 'e/+/y');
      for (const topic of ['$app/x', 'e//y']) await pubsub.publish(topic, topic);
      await drain(pubsub);
      return [...messages, ...empty.messages].filter((topic) => topic !== null);
    }
    expect(await heard(theirs)).toEqual(['$app/x']);
    expect(await heard(ours)).toEqual(['e//y']);
  });

  test('a silent connection is replaced here while it still counts as connected there', async () => {
    const relay = await startRelay(broker());
    onTestFinished(() => relay.stop());
    const brokerUrl = `mqtt://${relay.host}:${relay.port}`;
    const { theirs } = await both({ brokerUrl });
    const [types, { mqttConnection }] = [[] as string[], theirs];
    const ours = new MQTTPubSub({ brokerUrl, heartbeat: 300, onEvent: ({ type }) => void types.push(type) });
    onTestFinished(async () => {
      await ours.close();
    });
    await Promise.all([listen(ours, unique()), drain(theirs)]);
    const { stream } = mqttConnection;
    relay.vanish();
    relay.heal();
    await until(() => types.includes('gap'));
    expect([mqttConnection.connected, stream.destroyed]).toEqual([true, false]);
  });

  test("a listener's error escapes into the client there, and is reported here", async () => {
    const [{ theirs, ours, events }, topic, error] = [await both(), unique(), new Error('listener')];
    await theirs.subscribe('theirs', throwing(error));
    // If this were thrown while reading the socket, it would be uncaught and end the test run.
    expect(() => theirs.mqttConnection.emit('message', 'theirs', Buffer.from('1'))).toThrow(error);
    await ours.subscribe(topic, throwing(error));
    const { got } = await listen(ours, topic);
    await ours.publish(topic, 1);
    expect(await got(1)).toEqual([1]);
    expect(events).toContainEqual({ type: 'error', error, topic });
  });
});
