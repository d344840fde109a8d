import fc from 'fast-check';
import { expect, test } from 'vitest';
import { until } from '../../devkit/until';
import { where, withFilter } from '../../src';
import { deliver, open, publishAll, take } from '../support/messages';
import type { Rig } from './harness';

const value = fc.constantFrom(1, '1', 2, 'x', true, 'true', null);
const values = fc.oneof(value, fc.array(value, { maxLength: 4 }));
const someOf = (fields: Record<string, fc.Arbitrary<unknown>>) => fc.record(fields, { requiredKeys: [] });
const anyPayload = someOf({ a: values, b: values, c: fc.oneof(value, someOf({ d: values })) });
const anyMatch = fc.dictionary(fc.constantFrom('a', 'b', 'c', 'c.d'), values, { maxKeys: 3 });

const SUBSCRIBERS = 60;
const MESSAGES = 80;

/**
 * Subscribes a seeded crowd, publishes seeded payloads, and gives every call of a filter that got past its match, in
 * order. Filters make other subscribers join and leave, in the middle of a dispatch. Unless `indexed` is set, each
 * `where` is hidden in a wrapper, so that the engine calls it with every message.
 */
async function play(pubsub, topic: string, seed: number, indexed: boolean, replayed = false) {
  const matches = fc.sample(anyMatch, { seed, numRuns: SUBSCRIBERS * 2 });
  const payloads = fc
    .sample(anyPayload, { seed, numRuns: MESSAGES })
    .map((payload, n) => ({ ...payload, n }));
  const calls: [subscriber: number, n: number][] = [];
  const iterators: any[] = [];
  const gone = new Set<number>();
  const after = replayed ? await pubsub.position(topic) : undefined;

  function join() {
    const id = iterators.length;
    const predicate = where(matches[id] as any, ({ n }: any) => {
      calls.push([id, n]);
      if (replayed) return true;
      if ((id + n) % 17 === 0 && iterators.length < matches.length) void join();
      if ((id + n) % 29 === 0) leave((id + (n % 5)) % iterators.length);
      return true;
    });
    // Every seventh subscriber is never indexed, so that both kinds share the route.
    const filter = indexed && id % 7 !== 0 ? predicate : (payload) => predicate(payload);
    iterators.push(pubsub.asyncIterator(topic, { filter, after }));
    return iterators[id].ready();
  }

  function leave(id: number) {
    gone.add(id);
    void iterators[id].return();
  }

  if (replayed) await publishAll(pubsub, topic, payloads);
  await Promise.all(Array.from({ length: SUBSCRIBERS }, join));
  if (!replayed) await deliver(pubsub, topic, payloads);

  for (const [id, iterator] of iterators.entries()) {
    if (gone.has(id)) continue;
    const passing = payloads.filter(where(matches[id] as any));
    // One that joined late gets what matches from its first message on.
    const first = id < SUBSCRIBERS ? 0 : (calls.find(([caller]) => caller === id)?.[1] ?? MESSAGES);
    const expected = passing.filter(({ n }) => n >= first);
    expect(await take(iterator, expected.length)).toEqual(expected);
  }
  expect(pubsub.stats().queued).toBe(0);
  await Promise.all(iterators.map((iterator) => iterator.return()));
  return { calls, joined: iterators.length - SUBSCRIBERS, left: gone.size };
}

export function indexedFilters(rig: Rig) {
  const kinds = rig.can.durable ? ['plain', 'durable'] : ['plain'];
  const engineFor = (kind: string) => rig.engine(kind === 'plain' ? {} : { durable: { topics: true } });

  test.each(kinds)(
    'the index delivers what the predicate would, as subscribers come and go (%s)',
    async (kind) => {
      const [first, second] = [engineFor(kind), engineFor(kind)];
      for (const seed of [1, 2]) {
        const [indexed, called] = await Promise.all([
          play(first, rig.topic(`indexed${seed}`), seed, true),
          play(second, rig.topic(`called${seed}`), seed, false),
        ]);
        expect(indexed).toEqual(called);
        expect(Math.min(indexed.joined, indexed.left)).toBeGreaterThan(5);
      }
      expect(rig.events('error')).toEqual([]);
    },
  );

  if (rig.can.durable) {
    test('replayed history is filtered as the predicate would', async () => {
      const { calls } = await play(engineFor('durable'), rig.topic(), 4, true, true);
      expect(calls.length).toBeGreaterThan(MESSAGES);
    });
  }

  test.each(kinds)("doesn't visit the subscribers that an event doesn't match (%s)", async (kind) => {
    let reads = 0;
    const deserializer = (body) => ({
      get tenant() {
        reads++;
        return 'acme';
      },
      user: JSON.parse(body),
    });
    const pubsub = rig.engine({ deserializer, ...(kind === 'durable' && { durable: { topics: true } }) });
    const sources: [any, object][] = [[[rig.topic('a'), rig.topic('room/1')], {}]];
    if (rig.can.wildcard) sources.push([rig.pattern('room'), { pattern: true }]);
    for (const [topics, options] of sources) {
      const iterators = await Promise.all(
        Array.from({ length: 100 }, (_, user) => {
          const match =
            user % 2 ? { tenant: 'acme', user } : { tenant: ['acme', 'all'], user: [user, `u${user}`] };
          return open(pubsub, topics, { ...options, filter: where(match) });
        }),
      );
      reads = 0;
      await publishAll(pubsub, rig.topic('room/1'), [41, 42]);
      await until(() => pubsub.stats().queued === 2, 'both matches');
      expect(reads).toBeLessThan(10);
      for (const user of [41, 42]) expect((await take(iterators[user], 1))[0].user).toBe(user);
      await Promise.all(iterators.map((iterator) => iterator.return()));
    }
  });

  test('works in withFilter, and through a subclass that replaces the payload', async () => {
    const [pubsub, topic] = [rig.engine(), rig.topic()];
    const wrapped = await withFilter(() => open(pubsub, topic), where({ id: 2 }))();
    const subscribe = pubsub.subscribe.bind(pubsub);
    pubsub.subscribe = (name, listener, options) =>
      subscribe(name, ({ id }) => listener({ id: id * 2 }), options);
    const doubled = await open(pubsub, topic, { filter: where({ id: 6 }) });
    await publishAll(pubsub, topic, [{ id: 1 }, { id: 2 }, { id: 3 }]);
    expect([await take(wrapped, 1), await take(doubled, 1)]).toEqual([[{ id: 2 }], [{ id: 6 }]]);
  });
}
