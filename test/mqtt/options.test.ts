import { inspect } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { until } from '../../devkit/until';
import { MQTTPubSub } from '../../src/mqtt';
import { deferred, listen, nextTurn, open, publishAll, range, rejection } from '../support/messages';
import { drain, PROTOCOLS, unique, useMosquitto } from './rig';

describe.each(PROTOCOLS)('on protocol $protocol', ({ version }) => {
  const { engine, observe } = useMosquitto(version);

  test('publishOptions gets the trigger and the payload, and decides qos, retain and properties', async () => {
    const [topic, payload, calls] = [unique(), { n: 1 }, [] as unknown[][]];
    const { pubsub } = await engine({
      prefix: 'app/',
      async publishOptions(...args) {
        calls.push(args);
        return { qos: 1, retain: true, properties: { contentType: 'application/json' } };
      },
    });
    await pubsub.publish(topic, payload);
    const [packet] = await (await observe(`app/${topic}`)).got(1);
    expect(calls).toEqual([[topic, payload]]);
    expect(packet).toMatchObject({ qos: 1, retain: true, payload: Buffer.from('{"n":1}') });
    expect(packet.properties?.contentType).toBe(version === 5 ? 'application/json' : undefined);
  });

  test('publishes keep their order when publishOptions answers in reverse', async () => {
    const answers = range(20).map(() => deferred());
    const { pubsub } = await engine({ publishOptions: (_, n) => (n % 3 ? answers[n]!.promise : undefined) });
    const topic = unique();
    const { got } = await listen(pubsub, topic);
    const published = publishAll(pubsub, topic, range(20));
    for (const answer of answers.toReversed()) await nextTurn().then(() => answer.resolve({}));
    await published;
    expect(await got(20)).toEqual(range(20));
  });

  const failure = new Error('no options');
  test.each([
    ['throws', () => JSON.parse('{'), { name: 'SyntaxError' }],
    ['rejects', () => Promise.reject(failure), failure],
    ['hangs', () => deferred().promise, { code: 'PUBLISH_TIMEOUT' }],
  ])('a publishOptions that %s fails that publish only', async (_name, answer, expected) => {
    const { pubsub, events } = await engine({
      publishTimeout: 1500,
      publishOptions: (_, n) => (n === 1 ? answer() : Promise.resolve({})),
    });
    const topic = unique();
    const { got } = await listen(pubsub, topic);
    await pubsub.publish(topic, 0);
    const start = Date.now();
    const failed = rejection(pubsub.publish(topic, 1));
    // The next publish waits behind it, and must have a later deadline.
    await until(() => events.some(({ type }) => type === 'error') || Date.now() - start > 900);
    await pubsub.publish(topic, 2);
    expect(await failed).toMatchObject(expected);
    expect(await got(2)).toEqual([0, 2]);
  });

  test('triggerTransform names the filter, and the other options see the trigger', async () => {
    const [topic, calls] = [unique(), [] as unknown[][]];
    const { pubsub } = await engine({
      triggerTransform: (trigger, { room }) => (room ? `${trigger}/${room}` : trigger),
      subscribeOptions: (...args) => void calls.push(args),
    });
    const { got } = await listen(pubsub, topic, { room: 'a' });
    await pubsub.publish(topic, 'not transformed');
    await pubsub.publish(`${topic}/a`, 'hello');
    expect(await got(1)).toEqual(['hello']);
    expect(calls).toEqual([[topic, { room: 'a' }]]);
  });

  test('a subscribeOptions that fails turns away that subscriber only', async () => {
    const { pubsub } = await engine({
      subscribeOptions: async (_, own) => own?.bad && Promise.reject(failure),
    });
    const topic = unique();
    const [error, good] = await Promise.all([
      rejection(listen(pubsub, topic, { bad: true })),
      listen(pubsub, topic),
    ]);
    expect(error).toBe(failure);
    await pubsub.publish(topic, 1);
    expect(await good.got(1)).toEqual([1]);
  });

  test("onMQTTSubscribe hears of each filter's first subscriber", async () => {
    const [a, b, calls] = [unique(), unique(), [] as unknown[][]];
    const { pubsub } = await engine({
      subscribeOptions: () => ({ qos: 1 }),
      onMQTTSubscribe: (...args) => calls.push(args),
    });
    const { id } = await listen(pubsub, a);
    await listen(pubsub, a);
    await open(pubsub, b);
    expect(calls).toEqual([
      [id, [{ topic: a, qos: 1 }]],
      [-1, [{ topic: b, qos: 1 }]],
    ]);
  });
});

describe('without a client', () => {
  const { broker } = useMosquitto(4);
  function create(options: object) {
    const pubsub = new MQTTPubSub({ brokerUrl: broker().url, ...options });
    onTestFinished(async () => {
      await pubsub.close();
    });
    return pubsub;
  }

  test.each(['mqtt://@', 'tcp://@', '@', ' mqtt://@/\n', 'MQTT://@'])('brokerUrl may be %j', async (form) => {
    const heard: unknown[] = [];
    const brokerUrl = form.replace('@', `${broker().host}:${broker().port}`);
    await drain(create({ brokerUrl, connectionListener: (news) => heard.push(news) }));
    expect(heard).toMatchObject([{ cmd: 'connack', returnCode: 0 }]);
  });

  test.each([
    'redis://me:hunter2@%',
    'mqtt://me:hunter2#@%',
    'mqtt://me:hunter2/x@%',
    'mqtt://me:hunter2@%x',
  ])('the error for %s has no password', async (form) => {
    const brokerUrl = form.replace('%', `${broker().host}:${broker().port}`);
    const error = await rejection(Promise.resolve({ brokerUrl }).then(create));
    expect(error).toBeInstanceOf(TypeError);
    expect(error.message).toContain('brokerUrl');
    expect(inspect(error)).not.toContain('hunter2');
  });

  test.each([
    { durable: { topics: ['a'] } },
    { sharded: true },
    { connection: {} },
    { messageEventName: 'm' },
  ])('%j is a TypeError that names Redis', (options) => {
    const text = `${Object.keys(options)[0]} is an option that only Redis has, and MQTTPubSub can't take it`;
    expect(() => create(options)).toThrow(new TypeError(text));
  });

  test('position is a TypeError', async () => {
    const pubsub = create({});
    await expect(pubsub.position('a')).rejects.toThrow(TypeError);
  });

  test.each([{ prefix: 'a/+/' }, { parseMessageWithEncoding: 'morse' }, { publishOptions: { qos: 1 } }])(
    '%j is a TypeError that names the option',
    (options) => expect(() => create(options)).toThrow(`${Object.keys(options)[0]} must be`),
  );
});
