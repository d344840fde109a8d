import { expect, it } from 'vitest';
import { withFilter } from '../../src';
import { deliver, listen, rejection } from '../support/messages';
import type { Rig } from './harness';

/** Asserts that `act` throws a TypeError at once, whose message matches each of `parts`. */
export function expectMisuse(act: () => unknown, ...parts: (string | RegExp)[]) {
  expect(act).toThrow(TypeError);
  for (const part of parts) expect(act).toThrow(part);
}

const QUEUE_OPTIONS: [string, unknown][] = [
  ['maxQueue', 0],
  ['maxQueue', -1],
  ['maxQueue', 1.5],
  ['maxQueue', NaN],
  ['maxQueue', '10'],
  ['overflow', 'drop'],
  ['overflow', true],
];

export function misuse(rig: Rig) {
  it('refuses an id on a plain topic, and ignores any other third argument', async () => {
    const [pubsub, topic] = [rig.engine(), rig.topic()];
    const listener = await listen(pubsub, topic);
    const error = await rejection(pubsub.publish(topic, 'refused', { id: 1 }));
    expect([error.name, error.message]).toEqual([
      'TypeError',
      expect.stringMatching(/^id needs a durable topic/),
    ]);
    const ignored = [1, 'id', null, {}, { id: undefined }];
    for (const [n, third] of ignored.entries()) await pubsub.publish(topic, n, third);
    expect(await listener.got(5)).toEqual([0, 1, 2, 3, 4]);
  });

  it.each<[string, unknown]>([
    ...QUEUE_OPTIONS,
    ['maxQueueBytes', 0],
    ['maxQueueBytes', -1],
    ['maxQueueBytes', 1.5],
    ['maxQueueBytes', NaN],
    ['maxQueueBytes', '64mb'],
    ['maxMessageBytes', 0],
    ['maxMessageBytes', '8mb'],
    ['heartbeat', 0],
    ['heartbeat', true],
    ['heartbeat', '5s'],
    ['heartbeat', 2 ** 31],
    ['publishTimeout', -1],
    ['publishTimeout', NaN],
    ['publishTimeout', '10s'],
    ['maxPendingBytes', 0],
    ['maxPendingBytes', '64mb'],
    ['prefix', 7],
    ['onEvent', 'log'],
    ['triggerTransform', 'upper'],
    ['reviver', {}],
    ['serializer', 'json'],
    ['deserializer', JSON],
  ])('names the engine option %s when it is %o', (option, value) => {
    expectMisuse(() => rig.engine({ [option]: value }), option);
  });

  it.each<[string, unknown]>([
    ...QUEUE_OPTIONS,
    ['filter', { room: 1 }],
    ['map', 'id'],
    ['initial', [1, 2]],
    ['onEnd', true],
    ['onGap', 'refetch'],
    ['onGap', () => {}],
    ['signal', new AbortController()],
  ])('names the iterator option %s when it is %o', (option, value) => {
    const pubsub = rig.engine();
    expectMisuse(() => pubsub.asyncIterator(rig.topic(), { [option]: value }), option);
    expectMisuse(() => pubsub.asyncIterableIterator(rig.topic(), { [option]: value }), option);
  });

  if (rig.can.clients) {
    it.each([['true'], [1]])('names the engine option sharded when it is %o', (sharded) => {
      expectMisuse(() => rig.engine({ sharded }), 'sharded');
    });
  }

  it("refuses onGap: 'initial' without initial", () => {
    expectMisuse(() => rig.engine().asyncIterator(rig.topic(), { onGap: 'initial' }), 'onGap', 'function');
  });

  it('says what was expected and what came', () => {
    expectMisuse(() => rig.engine({ overflow: 'newest' }), 'drop-oldest', 'newest');
    expectMisuse(() => rig.engine({ maxQueue: -3 }), /integer|number/, '-3');
  });

  it('refuses a reviver together with a deserializer', () => {
    expectMisuse(() => rig.engine({ reviver: () => 1, deserializer: () => 1 }), /reviver/i, /deserializer/);
  });

  it('ignores options that are unknown or undefined', async () => {
    const pubsub = rig.engine({ colour: 'red', prefix: undefined, maxQueue: undefined, reviver: undefined });
    const listener = await listen(pubsub, rig.topic(), { colour: 'red', pattern: undefined });
    await deliver(pubsub, rig.topic(), [1]);
    expect(listener.messages).toEqual([1]);
  });

  it.each([[undefined], [null], [{}], [Symbol('topic')]])('refuses %o as a topic', async (topic) => {
    const pubsub = rig.engine();
    const names = /topic|trigger/i;
    expectMisuse(() => pubsub.subscribe(topic, () => {}), names);
    expectMisuse(() => pubsub.asyncIterator(topic), names);
    expectMisuse(() => pubsub.asyncIterator([rig.topic(), topic]), names);
    const error = await rejection(pubsub.publish(topic, 1));
    expect(error).toBeInstanceOf(TypeError);
    expect(error.message).toMatch(names);
    expect(pubsub.stats()).toMatchObject({ subscriptions: 0, published: 0 });
  });

  it('refuses a listener that is not a function', () => {
    const pubsub = rig.engine();
    expectMisuse(() => pubsub.subscribe(rig.topic(), { pattern: true }), /listener|onMessage/, 'function');
    expect(pubsub.stats().subscriptions).toBe(0);
  });

  it('names triggerTransform when it returns no topic', () => {
    const pubsub = rig.engine({ triggerTransform: () => undefined });
    expectMisuse(() => pubsub.subscribe(rig.topic(), () => {}), 'triggerTransform');
  });

  it('refuses withFilter arguments that are not functions', () => {
    const iterator = rig.engine().asyncIterator(rig.topic());
    expectMisuse(() => withFilter(iterator, () => true), 'function');
    expectMisuse(() => withFilter(() => iterator, undefined as any), 'function');
  });
}
