import { describe, expect, test } from 'vitest';
import { withFilter } from '../../src';
import { deliver, open, take } from '../support/messages';
import { codeOf, durableEngine } from './durable-support';
import type { Rig } from './harness';

function failsOnTwo(payload) {
  if (payload === 2) throw new Error('The permission check failed');
  return true;
}

/** Each way of giving an iterator a filter that throws over the second message. */
const FILTERED = {
  'a filter': (pubsub, topic, options) => open(pubsub, topic, { ...options, filter: failsOnTwo }),
  'an async filter': (pubsub, topic, options) =>
    open(pubsub, topic, { ...options, filter: async (payload) => failsOnTwo(payload) }),
  withFilter: (pubsub, topic, options) => withFilter(() => open(pubsub, topic, options), failsOnTwo)(),
  'withFilter behind a map': (pubsub, topic, options) =>
    withFilter(() => open(pubsub, topic, { ...options, map: (payload) => payload }), failsOnTwo)(),
};

export function failingFilters(rig: Rig) {
  describe.each(Object.entries(FILTERED))('%s that throws', (_, subscribe) => {
    async function afterThree(options: object, pubsub = durableEngine(rig)) {
      const iterator = await subscribe(pubsub, rig.topic(), options);
      await deliver(pubsub, rig.topic(), [1, 2, 3]);
      return iterator;
    }

    test("with onGap: 'ignore', skips the message and reports the error", async () => {
      expect(await take(await afterThree({ onGap: 'ignore' }), 2)).toEqual([1, 3]);
      expect(rig.events('error')).toMatchObject([{ error: { message: 'The permission check failed' } }]);
    });

    test.each([{}, { onGap: 'error' }])(
      'with %o, ends the iterator before any later message',
      async (options) => {
        const iterator = await afterThree(options);
        expect(await take(iterator, 1)).toEqual([1]);
        expect(await codeOf(iterator.next())).toBe('GAP');
      },
    );

    test('with an initial, reloads', async () => {
      let loads = 0;
      const iterator = await afterThree({ initial: () => [`load ${++loads}`] });
      const [first, second, ...rest] = await take(iterator, 4);
      expect([first, second, new Set(rest)]).toEqual(['load 1', 1, new Set([3, 'load 2'])]);
    });

    test('is no gap on a plain topic', async () => {
      const iterator = await afterThree({ onGap: 'error' }, durableEngine(rig, { topics: 'other' }));
      expect(await take(iterator, 2)).toEqual([1, 3]);
    });
  });

  test("a withFilter that throws over a value of initial doesn't reload for ever", async () => {
    const pubsub = durableEngine(rig);
    let loads = 0;
    const initial = () => (++loads < 10 ? [2] : []);
    const iterator = await FILTERED.withFilter(pubsub, rig.topic(), { onGap: 'initial', initial });
    await deliver(pubsub, rig.topic(), [1, 3]);
    expect(await take(iterator, 1)).toEqual([1]);
    await pubsub.publish(rig.topic(), 4);
    expect([await take(iterator, 2), loads]).toEqual([[3, 4], 1]);
  });
}
