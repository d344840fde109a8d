import { expect, onTestFinished, test, vi } from 'vitest';
import { MemoryPubSub, where } from '../../src';
import { matchOf } from '../../src/core/match';
import { MatchIndex } from '../../src/core/match-index';
import { deliver, open, range, take } from '../support/messages';

function engine(options = {}) {
  const pubsub = new MemoryPubSub(options);
  onTestFinished(() => void pubsub.close());
  return pubsub;
}

function indexOf(matches: any[]) {
  const index = new MatchIndex<{ serial: number }>();
  const members = matches.map((_, serial) => ({ serial }));
  for (const member of members) index.add(member, matchOf(where(matches[member.serial])));
  return { index, members };
}

test.each<[any, unknown, boolean]>([
  [{}, 'anything', true],
  [{ a: 1, b: 2 }, { a: 1, b: 2 }, true],
  [{ a: 1, b: 2 }, { a: 1, b: 3 }, false],
  [{ 'a.b': 1 }, { a: { b: 1 } }, true],
  [{ 'a.b': 1 }, { 'a.b': 1 }, false],
  [{ 'a.b': 1 }, { a: [{ b: 1 }] }, true],
  [{ a: [1, 2] }, { a: 2 }, true],
  [{ a: [1, 2] }, { a: [3, '2'] }, true],
  [{ a: [1, 2] }, { a: [3, [2]] }, false],
  [{ a: [] }, {}, false],
  [{ a: [null] }, {}, true],
  [{ 'a.b': null }, { a: 7 }, true],
  [{ a: null }, { a: [] }, false],
  [{ a: null }, { a: {} }, false],
  [{ a: null }, { a: 'null' }, false],
  [{ a: '1.5' }, { a: 1.5 }, true],
  [{ a: 7 }, { a: '07' }, false],
  [{ a: 0 }, { a: '' }, false],
  [{ a: true }, { a: 'true' }, false],
  [{ a: false }, { a: 0 }, false],
  [{ a: 1 }, Object.create({ a: 1 }), false],
  [{ 'constructor.name': 'Object' }, {}, false],
  [JSON.parse('{"__proto__":1}'), JSON.parse('{"__proto__":1}'), true],
  [JSON.parse('{"__proto__":1}'), {}, false],
])('where(%j) of %j is %s', (match, payload, expected) => {
  expect(where(match)(payload)).toBe(expected);
});

test.each<[any, string]>([
  [
    { tenant: undefined },
    'The value of "tenant" in where must be a string, a finite number, a boolean or null, but got undefined',
  ],
  [{ tenant: [1, undefined] }, 'Each item of "tenant"'],
  [{ tenant: Array(2) }, 'Each item of "tenant"'],
  [{ tenant: NaN }, 'but got NaN'],
  [{ tenant: 1n }, 'but got a bigint'],
  [{ tenant: { id: 1 } }, 'but got an object'],
  [{ tenant: range(10_001) }, 'must be at most 10000, but got 10001'],
  [undefined, 'must be a plain object'],
  [[], 'must be a plain object'],
  [new Map([['tenant', 1]]), 'must be a plain object'],
  [Promise.resolve({ tenant: 1 }), 'but got a promise'],
])('refuses a wrong match (%#)', (match, message) => {
  expect(() => where(match)).toThrow(TypeError);
  expect(() => where(match)).toThrow(message);
});

test('refuses a predicate that is not a function', () => {
  expect(() => where({}, 'yes' as any)).toThrow('The predicate of where must be a function');
});

test("copies the caller's object and lists", () => {
  const match = { a: [1, 2], b: 1 };
  const predicate = where(match);
  match.a[0] = match.b = 3;
  expect([predicate({ a: 1, b: 1 }), predicate({ a: 3, b: 3 })]).toEqual([true, false]);
});

test('runs an async predicate only on what matched, with its meta', async () => {
  const pubsub = engine();
  const predicate = vi.fn(async ({ n }: any, _meta) => n > 1);
  const iterator = await open(pubsub, 't', { filter: where({ n: [1, 3] }, predicate) });
  await deliver(pubsub, 't', [{ n: 1 }, { n: 2 }, { n: 3 }]);
  expect(await take(iterator, 1)).toEqual([{ n: 3 }]);
  expect(predicate.mock.calls).toEqual([1, 3].map((n) => [{ n }, { topic: 't' }]));
});

test('keys that are common alone are selective together', () => {
  const { index } = indexOf(range(900).map((n) => ({ row: n % 30, column: Math.floor(n / 30) })));
  expect(index.candidates({ row: 1, column: 1 })).toEqual([{ serial: 31 }]);
});

test('long lists are not multiplied, and their nodes go with the last member', () => {
  const { index, members } = indexOf([
    { a: range(10_000), b: range(10_000), c: range(10_000), d: 1 },
    { d: 1, e: 2 },
  ]);
  expect(index.candidates({ a: [1, 2], b: 2, c: 3, d: 1, e: 2 })).toEqual(members);
  for (const member of members) index.delete(member);
  expect(index).toEqual(Object.assign(new MatchIndex(), { lookups: 1 }));
});

test("a payload's list is read once for all the subscribers that it names", async () => {
  const to = range(50);
  const read = vi.spyOn(to, Symbol.iterator as never);
  const pubsub = engine({ deserializer: () => ({ to }) });
  await Promise.all(range(50).map((user) => open(pubsub, 't', { filter: where({ to: user }) })));
  await deliver(pubsub, 't', [0]);
  expect([pubsub.stats().queued, read.mock.calls.length]).toEqual([50, 1]);
});

test('a getter that throws is an error of the filters that read it', async () => {
  const onEvent = vi.fn();
  const payload = Object.defineProperty({ b: 1 }, 'a', { get: () => JSON.parse('{') });
  const pubsub = engine({ onEvent, deserializer: () => payload });
  await Promise.all(['a', 'b'].map((key) => open(pubsub, 't', { filter: where({ [key]: 1 }) })));
  await deliver(pubsub, 't', [0]);
  expect(pubsub.stats().queued).toBe(1);
  expect(onEvent.mock.calls.filter(([{ type }]) => type === 'error')).toHaveLength(1);
});

test("indexes another copy's where", async () => {
  vi.resetModules();
  const other = await import('../../src/subscription/where.js');
  expect(other.where).not.toBe(where);
  const filter = vi.fn(() => true);
  Object.defineProperties(filter, {
    [Symbol.for('graphql-redis-pubsub/match/2')]: { value: matchOf(other.where({ n: 2 })) },
  });
  const pubsub = engine();
  await open(pubsub, 't', { filter });
  await deliver(pubsub, 't', [{ n: 1 }, { n: 2 }]);
  expect(filter.mock.calls).toEqual([[{ n: 2 }, { topic: 't' }]]);
});
