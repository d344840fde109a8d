import { getEventListeners } from 'node:events';
import { describe, expect, it, vi } from 'vitest';
import { until } from '../../devkit/until';
import {
  deferred,
  deliver,
  DONE,
  isPending,
  listen,
  nextTurn,
  open,
  publishAll,
  range,
  take,
  throwing,
} from '../support/messages';
import type { Rig } from './harness';

const failure = new Error('callback failed');
const failures: [string, () => unknown][] = [
  ['throws', throwing(failure)],
  ['rejects', () => Promise.reject(failure)],
];

/** Answers at once for some numbers and late for others, so that later answers overtake earlier ones. */
const unevenly = (answer) => (n) =>
  n % 3 === 2 ? answer(n) : (n % 3 ? Promise.resolve() : nextTurn()).then(() => answer(n));

export function iteratorOptions(rig: Rig) {
  describe('filter', () => {
    it('gets the payload and its topic, and keeps rejected events out of the queue', async () => {
      const pubsub = rig.engine();
      const filter = vi.fn((n, _meta) => n % 10 === 0);
      const iterator = await open(pubsub, rig.topic(), { filter, maxQueue: 3 });
      await deliver(pubsub, rig.topic(), range(30));
      expect(filter.mock.calls).toEqual(range(30).map((n) => [n, { topic: rig.topic() }]));
      expect(pubsub.stats()).toMatchObject({ queued: 3, dropped: 0 });
      expect(await take(iterator, 3)).toEqual([0, 10, 20]);
    });

    it('keeps order when answers come out of order', async () => {
      const pubsub = rig.engine();
      const iterator = await open(pubsub, rig.topic(), { filter: unevenly((n) => n % 2 === 0) });
      const results = Promise.all(range(15).map(() => iterator.next()));
      await publishAll(pubsub, rig.topic(), range(30));
      expect((await results).map(({ value }) => value)).toEqual(range(15).map((n) => n * 2));
    });

    it.each(failures)('skips and reports an event for which it %s', async (_, fail) => {
      const pubsub = rig.engine();
      const iterator = await open(pubsub, rig.topic(), { filter: (n) => n !== 2 || fail() });
      await publishAll(pubsub, rig.topic(), [1, 2, 3]);
      expect(await take(iterator, 2)).toEqual([1, 3]);
      expect(rig.events('error')).toEqual([{ type: 'error', error: failure, topic: rig.topic() }]);
    });
  });

  describe('map', () => {
    it('yields its result for what the filter passed', async () => {
      const pubsub = rig.engine();
      const map = vi.fn((n, _meta) => (n === 3 ? undefined : { n }));
      const iterator = await open(pubsub, rig.topic(), { filter: (n) => n % 2 === 1, map });
      await publishAll(pubsub, rig.topic(), range(6));
      expect(await take(iterator, 3)).toEqual([{ n: 1 }, undefined, { n: 5 }]);
      expect(map.mock.calls).toEqual([1, 3, 5].map((n) => [n, { topic: rig.topic() }]));
    });

    it('keeps order when answers come out of order', async () => {
      const pubsub = rig.engine();
      const options = { filter: unevenly((n) => n !== 0), map: unevenly((n) => `#${n}`) };
      const iterator = await open(pubsub, rig.topic(), options);
      const results = Promise.all(range(20).map(() => iterator.next()));
      await publishAll(pubsub, rig.topic(), range(21));
      expect((await results).map(({ value }) => value)).toEqual(range(20, 1).map((n) => `#${n}`));
    });

    it.each(failures)('ends only its own iterator, after earlier values, when it %s', async (_, fail) => {
      const pubsub = rig.engine();
      const iterator = await open(pubsub, rig.topic(), { map: (n) => (n === 2 ? fail() : n) });
      const other = await listen(pubsub, rig.topic());
      await deliver(pubsub, rig.topic(), [1, 2, 3]);
      expect(await take(iterator, 1)).toEqual([1]);
      await expect(iterator.next()).rejects.toBe(failure);
      expect(pubsub.stats()).toMatchObject({ subscriptions: 1, queued: 0 });
      expect(await iterator.next()).toEqual(DONE);
      expect(other.messages).toEqual([1, 2, 3]);
    });
  });

  describe('initial', () => {
    it.each([
      ['an array', () => ['a', 'b']],
      ['a Set', () => new Set(['a', 'b'])],
      ['a promise', async () => ['a', 'b']],
      [
        'a generator',
        function* () {
          yield* ['a', 'b'];
        },
      ],
    ])('yields %s first, untouched by filter and map', async (_, initial) => {
      const pubsub = rig.engine();
      const iterator = await open(pubsub, rig.topic(), { initial, filter: (n) => n === 2, map: (n) => -n });
      await publishAll(pubsub, rig.topic(), [1, 2]);
      expect(await take(iterator, 3)).toEqual(['a', 'b', -2]);
    });

    it('is called once, when subscribed, so that nothing falls between snapshot and stream', async () => {
      const pubsub = rig.engine();
      const snapshot = deferred();
      const initial = vi.fn(async () => {
        await pubsub.publish(rig.topic(), 'during');
        return snapshot.promise;
      });
      const iterator = pubsub.asyncIterator(rig.topic(), { initial });
      const first = iterator.next();
      await until(() => pubsub.stats().received === 1, 'the message published by initial()');
      expect(await isPending(first)).toBe(true);
      snapshot.resolve(['snapshot']);
      expect([(await first).value, ...(await take(iterator, 1))]).toEqual(['snapshot', 'during']);
      expect(initial).toHaveBeenCalledOnce();
    });

    it('is closed when the iterator ends part of the way through it', async () => {
      const cleanUp = vi.fn();
      function* initial() {
        try {
          yield* [1, 2];
        } finally {
          cleanUp();
        }
      }
      const iterator = await open(rig.engine(), rig.topic(), { initial });
      await take(iterator, 1);
      await iterator.return();
      expect(cleanUp).toHaveBeenCalledOnce();
    });

    it('may be empty, or longer than maxQueue', async () => {
      const pubsub = rig.engine({ maxQueue: 2 });
      const empty = await open(pubsub, rig.topic(), { initial: () => [] });
      const long = await open(pubsub, rig.topic(), { initial: () => range(10) });
      await deliver(pubsub, rig.topic(), [10]);
      expect([await take(empty, 1), await take(long, 11)]).toEqual([[10], range(11)]);
    });

    it.each(failures)('ends the iterator when it %s', async (_, initial) => {
      const iterator = rig.engine().asyncIterator(rig.topic(), { initial });
      await expect(iterator.next()).rejects.toBe(failure);
      await rig.untilSubscribed(0);
      expect(await iterator.next()).toEqual(DONE);
    });

    it('ends the iterator with a TypeError when it returns no iterable', async () => {
      const next = rig
        .engine()
        .asyncIterator(rig.topic(), { initial: () => ({ id: 1 }) })
        .next();
      await expect(next).rejects.toThrow(TypeError);
      await expect(next).rejects.toThrow('initial');
    });
  });

  it.each(['filter', 'map', 'initial'])('can be returned while its %s is unanswered', async (option) => {
    const pubsub = rig.engine();
    const answer = deferred();
    const callback = vi.fn(() => answer.promise);
    const iterator = pubsub.asyncIterator(rig.topic(), { [option]: callback });
    const next = iterator.next();
    await deliver(pubsub, rig.topic(), [1]);
    await until(() => callback.mock.calls.length === 1);
    expect([await iterator.return(), await next]).toEqual([DONE, DONE]);
    answer.reject(failure);
    await rig.untilSubscribed(0);
    expect(await iterator.next()).toEqual(DONE);
    expect(pubsub.stats().queued).toBe(0);
  });

  describe('signal', () => {
    it('ends a waiting iterator', async () => {
      const controller = new AbortController();
      const iterator = await open(rig.engine(), rig.topic(), { signal: controller.signal });
      const next = iterator.next();
      controller.abort();
      expect(await next).toEqual(DONE);
      await rig.untilSubscribed(0);
    });

    it('subscribes to nothing if already aborted', async () => {
      const pubsub = rig.engine();
      const next = pubsub.asyncIterator(rig.topic(), { signal: AbortSignal.abort() }).next();
      expect(pubsub.stats().subscriptions).toBe(0);
      expect(await next).toEqual(DONE);
    });

    it('is let go when the iterator ends another way', async () => {
      const { signal } = new AbortController();
      const iterator = await open(rig.engine(), rig.topic(), { signal });
      expect(getEventListeners(signal, 'abort')).toHaveLength(1);
      await iterator.return();
      expect(getEventListeners(signal, 'abort')).toEqual([]);
    });
  });

  describe('onEnd', () => {
    const drain = async (iterator) => {
      while (!(await iterator.next()).done);
    };
    const failAfter = async ({ pubsub, iterator }) => {
      await deliver(pubsub, rig.topic(), range(5));
      await expect(drain(iterator)).rejects.toThrow();
    };
    it.each<[string, object, (parts) => unknown]>([
      ['return()', {}, ({ iterator }) => iterator.return()],
      ['throw()', {}, ({ iterator }) => iterator.throw(failure).catch(() => {})],
      ['its signal', {}, ({ controller }) => controller.abort()],
      ['close()', {}, ({ pubsub }) => pubsub.close({ endIterators: true })],
      ['overflow', { maxQueue: 1 }, failAfter],
      ['a failed map', { map: throwing(failure) }, failAfter],
    ])('is called exactly once when ended by %s', async (_, options, end) => {
      const [pubsub, controller, onEnd] = [rig.engine(), new AbortController(), vi.fn()];
      const iterator = await open(pubsub, rig.topic(), { ...options, onEnd, signal: controller.signal });
      expect(onEnd).not.toHaveBeenCalled();
      await end({ pubsub, iterator, controller });
      expect(onEnd).toHaveBeenCalledOnce();
      controller.abort();
      await iterator.return();
      await pubsub.close({ endIterators: true });
      expect(onEnd).toHaveBeenCalledOnce();
    });

    it('is called for an iterator that never started', async () => {
      const onEnd = vi.fn();
      await rig.engine().asyncIterator(rig.topic(), { onEnd }).return();
      expect(onEnd).toHaveBeenCalledOnce();
    });

    it.each(failures)('is reported when it %s, and return() still resolves', async (_, onEnd) => {
      const iterator = await open(rig.engine(), rig.topic(), { onEnd });
      expect(await iterator.return()).toEqual(DONE);
      await rig.untilSubscribed(0);
      await nextTurn();
      expect(rig.events('error')).toMatchObject([{ error: failure }]);
    });
  });
}
