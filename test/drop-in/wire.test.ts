import { deserialize, serialize } from 'node:v8';
import { describe, expect, test } from 'vitest';
import { listen, publishAll, range } from '../support/messages';
import { incumbent, ours, useServer } from './engines';

const { engine } = useServer();

const JSON_VALUES = [
  { text: 'héllo 部屋 🎉', list: [1, { deep: null }] },
  'text',
  '"',
  '',
  0,
  false,
  null,
  [],
];

test('both libraries put the same bytes on the wire', async () => {
  const payloads = [
    ...JSON_VALUES,
    undefined,
    NaN,
    '\ud800',
    new Date(0),
    Buffer.from([0xff]),
    Uint8Array.of(1),
  ];
  const wire = await listen(await engine(incumbent, { messageEventName: 'messageBuffer' }), '部屋 {1}');
  await publishAll(await engine(incumbent), '部屋 {1}', payloads);
  await publishAll(await engine(ours), '部屋 {1}', payloads);
  const bodies = await wire.got(2 * payloads.length);
  expect(bodies.slice(payloads.length)).toEqual(bodies.slice(0, payloads.length));
});

describe.each([
  ['from graphql-redis-subscriptions to us', incumbent, ours],
  ['from us to graphql-redis-subscriptions', ours, incumbent],
])('%s', (_, Sender, Receiver) => {
  test('JSON reaches topics and patterns, in order', async () => {
    const receiver = await engine(Receiver);
    const listeners = [await listen(receiver, 'room.1'), await listen(receiver, 'room.*', { pattern: true })];
    const payloads = [...JSON_VALUES, ...range(500)];
    await publishAll(await engine(Sender), 'room.1', payloads);
    for (const listener of listeners) expect(await listener.got(payloads.length)).toEqual(payloads);
  });

  test('a binary format survives', async () => {
    const options = { serializer: serialize, deserializer: deserialize, messageEventName: 'messageBuffer' };
    const listener = await listen(await engine(Receiver, options), 'room');
    const payload = new Map([[1n, new Date(5)]]);
    await (await engine(Sender, options)).publish('room', payload);
    expect(await listener.got(1)).toEqual([payload]);
  });
});

test('our prefix is the start of the channel name that the other side uses', async () => {
  const [theirs, prefixed] = [await engine(incumbent), await engine(ours, { prefix: 'app:' })];
  const listeners = [await listen(theirs, 'app:room'), await listen(prefixed, 'room')];
  await theirs.publish('app:room', 1);
  await prefixed.publish('room', 2);
  for (const listener of listeners) expect(await listener.got(2)).toEqual([1, 2]);
});
