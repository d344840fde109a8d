import { expect, test } from 'vitest';
import { PAGES, withFigures } from '../../bench/harness/figures';
import { summarise } from '../../bench/harness/results';
import { rows } from '../../bench/rows';
import { read } from '../support/samples';

/** Rewrites one line, given each contender's value. Its further figure, `cost`, is 100 more. */
function rewrite(source: string, values: Record<string, number>) {
  const row = rows.find(({ name }) => source.startsWith(`\`${name}\``))!;
  const entrants = Object.entries(values).map(([name, value]) => {
    return { name, samples: [{ value, extras: { cost: value + 100 } }] };
  });
  const start = `| Words | ${source} | `;
  const { text, kept } = withFigures(`${start}1 | 1 | 1× |`, rows, { [row.name]: summarise(row, entrants) });
  return { cells: text.slice(start.length), kept };
}

test.each([
  ['`throughput`', { ours: 12_345, incumbent: 5000 }, '12,300 | 5,000 | 2.5× |'],
  ['`stall`', { ours: 10, incumbent: 200 }, '10 | 200 | 20× |'],
  ['`no-scope`', { ours: 1, graphql: 2 }, '1 | 2 | 0.5× |'],
  ['`throughput` against `yoga`', { ours: 6, incumbent: 3, yoga: 2 }, '6 | 2 | 3× |'],
  ['`cluster-3` as `ours, classic` in `cost`', { 'ours, classic': 100, incumbent: 300 }, '200 | 400 | 2× |'],
  ['`stream-catch-up`', { ours: 325 }, '325 | | |'],
])('a line for %s gets the saved figures', (source, values, cells) => {
  expect(rewrite(source, values)).toEqual({ cells, kept: [] });
});

test('a line whose peer was not measured stays, and is reported', () => {
  expect(rewrite('`throughput`', { ours: 5 })).toEqual({ cells: '1 | 1 | 1× |', kept: ['`throughput`'] });
});

test.each(['`thruput`', '`throughput` against `nobody`'])('a line for %s is refused', (source) => {
  expect(() => withFigures(`| Words | ${source} | 1 | 1 | 1× |`, rows, {})).toThrow(source);
});

test.each(PAGES)('every line with a ratio in %s names a row of the benchmark', (page) => {
  const { kept } = withFigures(read(page), rows, {});
  expect(kept).not.toEqual([]);
  expect(kept.length).toBeGreaterThanOrEqual(read(page).match(/× +\|$/gm)!.length);
});
