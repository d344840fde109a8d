import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { createPatchReader } from '../../src/client/patches';
import { Template } from '../../src/execution/fields/template';
import { markShared } from '../../src/execution/shared-data';
import { diff } from '../../src/server/patches/diff';
import { ResultPatcher } from '../../src/server/patches/result-patcher';
import { resultMessage } from '../../src/server/result-message';

vi.mock('../../src/server/patches/diff', { spy: true });

const protocol: any = { beforeResult: () => '', afterResult: () => '' };
const freezer: any = { freeze() {} };

/** One client. It gives the bytes that a result took, and checks that the application gets that result. */
function connect() {
  const patcher = new ResultPatcher();
  const readPatch = createPatchReader();
  return (result) => {
    const text = [resultMessage(protocol, '1', result, undefined, patcher)].flat().join('');
    const received = JSON.parse(Buffer.from(text).toString());
    readPatch(received);
    const { resume: _, ...extensions } = received.extensions ?? {};
    const whole = JSON.parse(JSON.stringify(result));
    expect(JSON.stringify(received.data)).toBe(JSON.stringify(whole.data));
    expect([received.errors, extensions]).toEqual([whole.errors, whole.extensions ?? {}]);
    expect(Buffer.byteLength(text)).toBeLessThanOrEqual(Buffer.byteLength(JSON.stringify(result)));
    return Buffer.byteLength(text);
  };
}

const issue = (id: number) => ({
  id: String(id),
  title: `The export of report ${(id * 7919) % 1000} is slow`,
  state: 'OPEN',
  assignee: { name: ['Ada', 'Grace', 'Edsger'][id % 3] },
});
const issues = (length: number) => Array.from({ length }, (_, id) => issue(id));
const shared = (data) => (markShared(data), data);
const withStars = (rows) =>
  new Template(
    { rows: rows.map((row) => ({ ...row, star: null })) },
    rows.map((_, index) => ['rows', index, 'star']).reverse(),
  );

describe('a patched result equals the whole one', () => {
  const text = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.constantFrom('\0', '"\\', '😀', '😁', '\ud83d', '$&'),
  );
  const value = fc.oneof(
    text,
    fc.boolean(),
    fc.jsonValue({ maxDepth: 2 }),
    fc.constant(JSON.parse('{"__proto__":1}')),
  );
  const step = fc.record({
    change: fc.constantFrom('set', 'enter', 'leave', 'move', 'reverse', 'none'),
    from: fc.nat(),
    to: fc.nat(),
    value,
    form: fc.constantFrom('own', 'shared', 'spliced', 'spliced', 'spliced', 'null', 'absent'),
    stars: fc.array(fc.oneof(value, fc.constant(undefined)), { maxLength: 3 }),
    beside: fc.constantFrom({}, {}, { errors: [{ message: 'no' }] }, { extensions: { cost: 1 } }),
    isSkipped: fc.boolean(),
  });

  test('whatever changes, and whichever results a client skips', () => {
    let patches = 0;
    const property = fc.property(fc.nat(25), fc.array(step, { minLength: 6 }), (length, steps) => {
      const rows: any[] = issues(length);
      const [prompt, slow] = [connect(), connect()];
      for (const { change, from, to, value, form, stars, beside, isSkipped } of steps) {
        const [at, place] = [from % (rows.length || 1), to % (rows.length + 1)];
        if (change === 'set') rows[at] = { ...rows[at], title: value };
        if (change === 'enter') rows.splice(place, 0, issue(from));
        if (change === 'leave') rows.splice(at, 1);
        if (change === 'move') rows.splice(place, 0, ...rows.splice(at, 1));
        if (change === 'reverse') rows.reverse();
        const template = withStars(rows);
        const common = shared({ rows: [...rows] });
        for (const [user, send] of (isSkipped ? [prompt] : [prompt, slow]).entries()) {
          const own = rows.map((_, index) => (index - user in stars ? stars[index - user] : false));
          const data = { own: { rows }, shared: common, spliced: template.fill(own, freezer), null: null }[
            form
          ];
          const result = { data, ...beside };
          if (send(result) < Buffer.byteLength(JSON.stringify(result))) patches++;
        }
      }
    });
    fc.assert(property, { seed: 23, numRuns: 150 });
    expect(patches).toBeGreaterThan(250);
  });

  test('for texts that repeat themselves', () => {
    const pieces = fc.array(
      fc.constantFrom('a', 'ab', 'a'.repeat(17), '0123456789abcdefgh', 'b'.repeat(300)),
      { maxLength: 30, size: 'max' },
    );
    const property = fc.property(pieces, pieces, (some, others) => {
      const [before, after] = [some.join(''), others.join('')];
      const edits = diff(before, after);
      expect(edits.map((edit) => (typeof edit === 'string' ? edit : before.slice(...edit))).join('')).toBe(
        after,
      );
    });
    fc.assert(property, { seed: 23, numRuns: 1000 });
  });

  test("when a scalar's JSON is different each time", () => {
    const patcher = new ResultPatcher();
    const readPatch = createPatchReader();
    let calls = 0;
    const age = { toJSON: () => 'x'.repeat(++calls) };
    for (const length of [20, 21]) {
      const message = resultMessage(
        protocol,
        '1',
        { data: { age, rows: issues(length) } },
        undefined,
        patcher,
      );
      const received = JSON.parse([message].flat().join(''));
      expect(Boolean(readPatch(received))).toBe(length === 21);
      expect(received.data.rows).toEqual(issues(length));
    }
  });

  test('when a client would serialise a scalar in another way', () => {
    const send = connect();
    const scalar = new Proxy({ 1: 'one', b: 'two' }, { ownKeys: () => ['b', '1'] });
    send({ data: shared({ scalar, rows: issues(20) }) });
    expect(send({ data: shared({ scalar: { b: 'two' }, rows: issues(20) }) })).toBeLessThan(100);
  });
});

describe('a patch is small', () => {
  const rows = issues(20);
  test.each([
    ['changes', rows.with(7, { ...issue(7), state: 'CLOSED' }), 70],
    ['leaves', rows.toSpliced(7, 1), 70],
    ['moves', [issue(15), ...rows.toSpliced(15, 1)], 100],
    ['changes and moves', [{ ...issue(15), state: 'CLOSED' }, ...rows.toSpliced(15, 1)], 130],
    ['enters and pushes the last one out', [issue(99), ...rows.slice(0, -1)], 170],
  ])('when a row %s', (_, changed, limit) => {
    const send = connect();
    expect(send({ data: shared({ rows }) })).toBeGreaterThan(1800);
    expect(send({ data: shared({ rows: changed }) })).toBeLessThan(limit);
  });
});

test.each(['shared', 'spliced'])('%s data is compared once for a group', (form) => {
  const clients = Array.from({ length: 30 }, connect);
  vi.mocked(diff).mockClear();
  const sizes = [issues(20), issues(20).toSpliced(7, 1)].map((rows) => {
    const [common, template] = [shared({ rows }), withStars(rows)];
    const starsOf = (user) => rows.map(({ id }) => Number(id) === user).reverse();
    return clients.map((send, user) =>
      send({ data: form === 'shared' ? common : template.fill(starsOf(user), freezer) }),
    );
  });
  expect(diff).toHaveBeenCalledOnce();
  expect(Math.max(...sizes[1]!)).toBeLessThan(100);
});

test.each([
  [
    'rows in reverse',
    (size) => [JSON.stringify(issues(size / 100)), JSON.stringify(issues(size / 100).reverse())],
  ],
  ['one letter', (size) => [`<${'a'.repeat(size)}>`, `${'a'.repeat(40)}b`.repeat(size / 40)]],
  ['nothing in common', (size) => ['ab'.repeat(size / 2), 'cd'.repeat(size / 2)]],
])('comparing texts of %s reads each character a bounded number of times', (_, make) => {
  let reads = 0;
  const counted = (text: string): any => ({
    length: text.length,
    slice: (start, end) => text.slice(start, end),
    charCodeAt: (index) => (reads++, text.charCodeAt(index)),
  });
  const [before, after] = make(200_000);
  diff(counted(before!), counted(after!));
  expect(reads).toBeLessThan(10 * (before!.length + after!.length));
});
