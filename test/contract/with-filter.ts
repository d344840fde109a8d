import { PubSubEngine, withFilter as stockWithFilter } from 'graphql-subscriptions';
import { describe, expect, it, vi } from 'vitest';
import { withFilter } from '../../src';
import {
  deliver,
  DONE,
  nextTurn,
  open,
  publishAll,
  range,
  rejection,
  take,
  throwing,
} from '../support/messages';
import type { Rig } from './harness';

const failure = new Error('predicate failed');
const STOCK_IS_VERSION_2 = 'asyncIterator' in PubSubEngine.prototype;

export function filtering(rig: Rig) {
  describe.each<[string, any]>([
    ['ours', withFilter],
    ['of graphql-subscriptions', stockWithFilter],
  ])('%s', (_, wrap) => {
    const filtered = (source, predicate) => wrap(() => source, predicate)({}, {}, {}, {});

    it('passes the resolver arguments on, and takes an async resolver', async () => {
      const pubsub = rig.engine();
      const opening = open(pubsub, rig.topic());
      // Version 2's own withFilter takes no promise, from any engine.
      const source = wrap === stockWithFilter && STOCK_IS_VERSION_2 ? await opening : undefined;
      const resolver = vi.fn(() => source ?? opening);
      const predicate = vi.fn((n, args) => n === args.wanted);
      const rest = [{ wanted: 2 }, { user: 'ann' }, { fieldName: 'added' }];
      const iterator = await wrap(resolver, predicate)('root', ...rest);
      expect(iterator[Symbol.asyncIterator]()).toBe(iterator);
      await publishAll(pubsub, rig.topic(), [1, 2]);
      expect(await take(iterator, 1)).toEqual([2]);
      expect(resolver.mock.calls).toEqual([['root', ...rest]]);
      expect(predicate.mock.calls).toEqual([1, 2].map((n) => [n, ...rest]));
    });

    it.each([
      ['sync', (value) => value],
      ['async', async (value) => value],
    ])('passes only on true from a %s predicate', async (_, predicate) => {
      const pubsub = rig.engine();
      const iterator = await filtered(await open(pubsub, rig.topic()), predicate);
      await publishAll(pubsub, rig.topic(), [1, 'true', {}, [], null, false, true]);
      expect(await take(iterator, 1)).toEqual([true]);
    });

    it('shows the predicate initial values, queued ones and the output of map, each once', async () => {
      const pubsub = rig.engine();
      const source = await open(pubsub, rig.topic(), {
        initial: () => ['secret', 'open'],
        filter: (n) => n !== 0,
        map: async (n) => (n % 2 ? `secret ${n}` : `open ${n}`),
      });
      await deliver(pubsub, rig.topic(), [0, 1, 2]);
      const predicate = vi.fn((text) => text.startsWith('open'));
      const iterator = await filtered(source, predicate);
      await publishAll(pubsub, rig.topic(), [0, 3, 4]);
      expect(await take(iterator, 3)).toEqual(['open', 'open 2', 'open 4']);
      const seen = predicate.mock.calls.map(([text]) => text);
      expect(seen).toEqual(['secret', 'open', 'secret 1', 'open 2', 'secret 3', 'open 4']);
    });

    it.each([
      ['map', { map: (n) => n + 1 }, [2, 4]],
      ['initial', { initial: () => [7, 8] }, [8, 2]],
      ['filter', { filter: (n) => n > 2 }, [4, 6]],
    ])('judges what an unstarted iterator with %s yields', async (_, options, expected) => {
      const pubsub = rig.engine();
      const iterator = await filtered(pubsub.asyncIterator(rig.topic(), options), (n) => n % 2 === 0);
      const reading = take(iterator, 2);
      await deliver(pubsub, rig.topic(), range(6, 1));
      expect(await reading).toEqual(expected);
    });

    it('judges what was queued before it was applied', async () => {
      const pubsub = rig.engine();
      const source = await open(pubsub, rig.topic());
      await deliver(pubsub, rig.topic(), [1, 2, 3, 4]);
      expect(await take(await filtered(source, (n) => n % 2 === 0), 2)).toEqual([2, 4]);
    });

    it('nests, asking the inner predicate first', async () => {
      const pubsub = rig.engine();
      const outer = vi.fn((n) => n % 3 === 0);
      const inner = wrap(
        () => pubsub.asyncIterator(rig.topic()),
        async (n) => n % 2 === 0,
      );
      const reading = take(await wrap(inner, outer)(), 2);
      await deliver(pubsub, rig.topic(), range(7));
      expect(await reading).toEqual([0, 6]);
      expect(outer.mock.calls.map(([n]) => n)).toEqual([0, 2, 4, 6]);
    });

    it('keeps order under a slow predicate, and skips an event that it rejects', async () => {
      const pubsub = rig.engine();
      const iterator = await filtered(pubsub.asyncIterator(rig.topic()), async (n) => {
        if (n % 2 === 0) await nextTurn();
        return n !== 3 || Promise.reject(failure);
      });
      const reading = take(iterator, 5);
      await deliver(pubsub, rig.topic(), range(6));
      expect(await reading).toEqual([0, 1, 2, 4, 5]);
    });

    it('ends a pending next() and unsubscribes at return() or throw()', async () => {
      const pubsub = rig.engine();
      const [a, b] = await Promise.all(
        range(2).map(() => filtered(pubsub.asyncIterator(rig.topic()), () => false)),
      );
      const pending = [a.next(), b.next()];
      await deliver(pubsub, rig.topic(), [1]);
      await a.return();
      await expect(b.throw(failure)).rejects.toBe(failure);
      expect(await Promise.all(pending)).toEqual([DONE, DONE]);
      await rig.untilSubscribed(0);
    });

    it("passes on the source's error", async () => {
      const pubsub = rig.engine();
      const iterator = await filtered(
        await open(pubsub, rig.topic(), { map: throwing(failure) }),
        () => true,
      );
      await pubsub.publish(rig.topic(), 1);
      expect(await rejection(iterator.next())).toBe(failure);
    });

    it('works on any async iterator', async () => {
      async function* numbers() {
        yield* range(20_000);
      }
      const iterator = await filtered(numbers(), (n) => (n === 0 ? Promise.reject(failure) : n % 9999 === 0));
      expect(await take(iterator, 2)).toEqual([9999, 19_998]);
      expect(await iterator.next()).toEqual(DONE);
    });
  });

  it('spends no queue slot on a rejected event', async () => {
    const pubsub = rig.engine({ maxQueue: 2 });
    const iterator = await withFilter(
      () => pubsub.asyncIterator(rig.topic()),
      (n) => n % 50 === 0,
    )();
    const first = iterator.next();
    await deliver(pubsub, rig.topic(), range(150));
    expect(pubsub.stats()).toMatchObject({ queued: 2, dropped: 0 });
    expect([(await first).value, ...(await take(iterator, 2))]).toEqual([0, 50, 100]);
  });

  it.each([
    ['throws', {}, throwing(failure)],
    ['rejects', {}, () => Promise.reject(failure)],
    ['throws behind a map', { map: (n) => n }, throwing(failure)],
    ['rejects beside initial', { initial: () => [] }, () => Promise.reject(failure)],
  ])('skips and reports an event whose predicate %s', async (_, options, fail) => {
    const pubsub = rig.engine();
    const iterator = await withFilter(
      () => pubsub.asyncIterator(rig.topic(), options),
      (n) => n !== 2 || fail(),
    )();
    const reading = take(iterator, 2);
    await deliver(pubsub, rig.topic(), [1, 2, 3]);
    expect(await reading).toEqual([1, 3]);
    expect(rig.events('error')).toMatchObject([{ error: failure }]);
  });

  it('skips an event of a foreign iterator whose predicate throws', async () => {
    async function* numbers() {
      yield* [1, 2, 3];
    }
    const iterator = await withFilter(numbers, (n) => n !== 2 || throwing(failure)())();
    expect(await take(iterator, 2)).toEqual([1, 3]);
  });
}
