import { expect, test } from 'vitest';
import { chart, HEADLINES } from '../../bench/harness/chart';
import type { RowResult } from '../../bench/harness/results';

function results(ratios: Record<string, number | undefined>, machine = 'two cores') {
  const entries = Object.keys(HEADLINES).map((name) => {
    return [name, { machine, ratios: { incumbent: name in ratios ? ratios[name] : 2 } }];
  });
  return Object.fromEntries(entries) as Record<string, RowResult>;
}

test('bars start at 1× on a log scale, and a loss points left', () => {
  const svg = chart(results({ throughput: 10, 'fan-out': 100, filter: 0.1 }));
  const [ten, hundred, tenth] = [...svg.matchAll(/<rect x="(\d+)" y="\d+" width="(\d+)"/g)].map((match) => ({
    x: Number(match[1]),
    width: Number(match[2]),
  }));
  expect(hundred!.width / ten!.width).toBeCloseTo(2, 1);
  expect(tenth!.x + tenth!.width).toBe(ten!.x);
});

test('the chart escapes its text', () => {
  expect(chart(results({}, '<b> & co'))).toContain('&#60;b&#62; &#38; co');
});

test('the chart names the rows that are still to be measured', () => {
  expect(() => chart(results({ churn: undefined, idle: undefined }))).toThrow('npm run bench -- churn idle');
});
