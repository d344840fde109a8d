import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { MemoryPubSub } from '../../src';
import { digestOf, formatCursor, parseCursor } from '../../src/durable/cursor';
import { publishAll, range } from '../support/messages';

const RUNS = { seed: 1, numRuns: 2000 };

const number = fc.integer({ min: 0, max: 10 ** 15 - 1 });
const position = fc.record({ time: number, seq: number, tag: fc.stringMatching(/^[a-z0-9]{6}$/) });
const positions = fc
  .array(fc.tuple(fc.string().map(digestOf), position), { maxLength: 3 })
  .map((pairs) => new Map(pairs));

const piece = fc.oneof(fc.constantFrom('', ...'.-019az_ \n\0+e'.split('')), fc.string({ unit: 'binary' }));
const edits = fc.array(fc.tuple(fc.nat(), fc.nat(3), piece), { minLength: 1, maxLength: 2 });

/** Cursors with a few characters cut out or put in. */
const mutated = (cursors: fc.Arbitrary<string>) =>
  fc.tuple(cursors, edits).map(([cursor, changes]) =>
    changes.reduce((text, [where, cut, put]) => {
      const at = where % (text.length + 1);
      return text.slice(0, at) + put + text.slice(at + cut);
    }, cursor),
  );

const pubsub = new MemoryPubSub({ durable: { topics: true } });
afterAll(() => pubsub.close());

test('every cursor that can be written is URL-safe, and is read back', () => {
  const property = fc.property(positions, (given) => {
    const cursor = formatCursor(given);
    expect(encodeURIComponent(cursor)).toBe(cursor);
    expect(parseCursor(cursor, given.size)).toEqual(given);
  });
  fc.assert(property, { ...RUNS, numRuns: 300 });
});

test.each([
  ['any value', fc.oneof(fc.string({ unit: 'binary' }), fc.string(), fc.anything())],
  ['a mutated cursor', mutated(positions.map(formatCursor))],
])('%s is exactly what formatCursor writes, or gets INVALID_CURSOR', (_, values) => {
  const property = fc.property<[unknown]>(values, (value) => {
    let parsed;
    try {
      parsed = parseCursor(value, 3);
    } catch (error) {
      expect(error).toMatchObject({ code: 'INVALID_CURSOR' });
      return;
    }
    expect(formatCursor(parsed)).toBe(value);
  });
  fc.assert(property, RUNS);
});

test('a long string is refused for its length, before it is looked at', () => {
  expect(() => parseCursor(`1${'.'.repeat(1e7)}`, 1)).toThrow('too long');
});

test('a mutated cursor replays nothing, unless it is another real one', async () => {
  const real: string[] = [];
  for (const n of range(3)) {
    real.push(await pubsub.position('topic'));
    await pubsub.publish('topic', n);
  }
  const head = await pubsub.position('topic');
  await publishAll(pubsub, 'topic', [3]);
  real.push(head);

  const outcomes = new Set();
  const property = fc.asyncProperty(mutated(fc.constantFrom(...real)), async (after) => {
    fc.pre(after !== (await pubsub.position('topic')));
    const iterator = pubsub.asyncIterator('topic', { after });
    const outcome = await iterator.next().then(
      ({ value }) => value,
      ({ code }) => code,
    );
    await iterator.return();
    outcomes.add(outcome);
    expect(real.includes(after) ? [real.indexOf(after)] : ['INVALID_CURSOR', 'HISTORY_LOST']).toContain(
      outcome,
    );
  });
  await fc.assert(property, RUNS);
  expect([...outcomes]).toEqual(expect.arrayContaining(['INVALID_CURSOR', 'HISTORY_LOST']));
});
