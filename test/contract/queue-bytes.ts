import { expect, it } from 'vitest';
import { deferred, deliver, open, range, rejection, take } from '../support/messages';
import { durableEngine, expectCaughtUp, missed } from './durable-support';
import type { Rig } from './harness';

/** Distinct strings that take 100 bytes each as JSON, but have far fewer characters. */
const messages = (count: number, from = 0) =>
  range(count, from).map((n) => String(n).padStart(2, '0') + '部'.repeat(32));

const LARGE = 'x'.repeat(1000);

export function queueBytes(rig: Rig) {
  async function expectOverflowAfter(iterator, values: unknown[]) {
    expect(await take(iterator, values.length)).toEqual(values);
    expect(await rejection(iterator.next())).toMatchObject({
      code: 'QUEUE_OVERFLOW',
      message: expect.stringContaining('300 bytes'),
    });
  }

  it('holds exactly that many bytes, and frees them as they are read', async () => {
    const pubsub = rig.engine({ maxQueueBytes: 300 });
    const iterator = await open(pubsub, rig.topic());
    for (const from of [0, 3]) {
      await deliver(pubsub, rig.topic(), messages(3, from));
      expect(await take(iterator, 3)).toEqual(messages(3, from));
    }
    expect(rig.events('overflow')).toEqual([]);
  });

  it.each([{}, { maxQueue: Infinity }])('overflows as maxQueue does (%o)', async (options) => {
    const pubsub = rig.engine({ maxQueueBytes: 300, ...options });
    const iterator = await open(pubsub, rig.topic());
    await deliver(pubsub, rig.topic(), messages(4));
    await rig.untilSubscribed(0);
    expect(rig.events('overflow')).toEqual([{ type: 'overflow', topics: [rig.topic()], dropped: 1 }]);
    await expectOverflowAfter(iterator, messages(3));
  });

  it("drops as many as it takes with 'drop-oldest'", async () => {
    const pubsub = rig.engine({ maxQueueBytes: 300, overflow: 'drop-oldest' });
    const iterator = await open(pubsub, rig.topic());
    await deliver(pubsub, rig.topic(), messages(10));
    expect(pubsub.stats()).toMatchObject({ queued: 3, dropped: 7 });
    await deliver(pubsub, rig.topic(), [LARGE]);
    expect(pubsub.stats()).toMatchObject({ queued: 1, dropped: 10 });
    expect(await take(iterator, 1)).toEqual([LARGE]);
  });

  it.each(['error', 'drop-oldest'])('always has room for one message (%s)', async (overflow) => {
    const pubsub = rig.engine({ maxQueueBytes: 300, overflow });
    const iterator = await open(pubsub, rig.topic());
    await deliver(pubsub, rig.topic(), [LARGE]);
    expect(await take(iterator, 1)).toEqual([LARGE]);
    expect(rig.events('overflow')).toEqual([]);
  });

  it.each(['filter', 'map', 'initial'])('counts messages that wait for %s', async (option) => {
    const pubsub = rig.engine({ maxQueueBytes: 300 });
    const gate = deferred();
    const answer = { filter: () => true, map: (text) => text, initial: () => [] }[option]!;
    const iterator = await open(pubsub, rig.topic(), {
      [option]: (text) => gate.promise.then(() => answer(text)),
    });
    const first = take(iterator, 1);
    await deliver(pubsub, rig.topic(), messages(10));
    await rig.untilSubscribed(0);
    gate.resolve();
    expect(await first).toEqual(messages(1));
    await expectOverflowAfter(iterator, messages(2, 1));
  });

  it('does not count messages that the filter has refused', async () => {
    const pubsub = rig.engine({ maxQueueBytes: 300 });
    const iterator = await open(pubsub, rig.topic(), { filter: async (text) => text !== LARGE });
    await deliver(pubsub, rig.topic(), [LARGE, LARGE, ...messages(3), LARGE]);
    expect(await take(iterator, 3)).toEqual(messages(3));
    expect(rig.events('overflow')).toEqual([]);
  });

  it.each([
    ['at once', (onMessage) => onMessage],
    ['after an await', (onMessage) => (payload) => Promise.resolve(payload).then(onMessage)],
  ])('counts messages that an overridden subscribe passes on %s', async (_, wrap) => {
    const pubsub = rig.engine({ maxQueueBytes: 300 });
    const inherited = pubsub.subscribe.bind(pubsub);
    pubsub.subscribe = (topic, onMessage, options) => inherited(topic, wrap(onMessage), options);
    const iterator = await open(pubsub, rig.topic());
    await deliver(pubsub, rig.topic(), messages(10));
    await rig.untilSubscribed(0);
    await expectOverflowAfter(iterator, messages(3));
  });

  if (!rig.can.durable) return;

  it.each(['error', 'drop-oldest'])(
    'leaves the rest of a durable topic in history (%s)',
    async (overflow) => {
      const pubsub = durableEngine(rig, {}, { maxQueueBytes: 250, overflow });
      const iterator = await open(pubsub, rig.topic());
      await deliver(pubsub, rig.topic(), messages(20));
      expect(pubsub.stats()).toMatchObject({ queued: 3, dropped: 0 });
      expect(await take(iterator, 20)).toEqual(messages(20));
      await expectCaughtUp(pubsub, rig.topic(), iterator);
    },
  );

  it('replays messages that are each larger than the limit', async () => {
    const pubsub = durableEngine(rig, {}, { maxQueueBytes: 10 });
    const after = await missed(pubsub, rig.topic(), messages(20));
    expect(await take(await open(pubsub, rig.topic(), { after }), 20)).toEqual(messages(20));
  });

  if (rig.can.wildcard)
    it('bounds a pattern that matches a durable topic, which has no history to wait in', async () => {
      const pubsub = durableEngine(rig, {}, { maxQueueBytes: 300 });
      const iterator = await open(pubsub, rig.pattern('room'), { pattern: true });
      for (const message of messages(4)) await pubsub.publish(rig.topic('room/1'), message);
      await rig.untilSubscribed(0);
      await expectOverflowAfter(iterator, messages(3));
    });

  it.each([
    ['one large message', [LARGE]],
    ['several messages', messages(3)],
  ])('keeps a reload of initial that waits behind %s', async (_, payloads) => {
    const pubsub = durableEngine(rig, {}, { maxQueueBytes: 250 });
    const gate = deferred();
    let loads = 0;
    const iterator = await open(pubsub, rig.topic(), {
      onGap: 'initial',
      initial: () => [`load ${++loads}`],
      // A filter that throws over a durable message causes the reload.
      filter: (text) => text !== 'bad' || gate.promise,
    });
    await deliver(pubsub, rig.topic(), ['bad', ...payloads]);
    gate.reject(new Error('The filter failed'));
    await deliver(pubsub, rig.topic('other'), [0]);
    expect(pubsub.stats()).toMatchObject({ queued: payloads.length + 1, dropped: 0 });
    expect(await take(iterator, payloads.length + 2)).toEqual(['load 1', ...payloads, 'load 2']);
  });
}
