import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { join } from 'node:path';
import type { AnyRow, Sample } from './row';

/** Where results and profiles are written. */
export const OUTPUT = join(__dirname, '../../.cache/bench');
const RESULTS = join(OUTPUT, 'results.json');

/** One contender's outcome: `failure`, or the figures. */
export interface ContenderResult {
  failure?: string;
  median?: number;
  samples?: number[];
  extras?: Record<string, number>;
}

/** One entry of `results.json`. */
export interface RowResult extends Pick<AnyRow, 'name' | 'title' | 'unit' | 'must' | 'aim'> {
  baseline: string;
  contenders: Record<string, ContenderResult>;
  /** How many times better `ours` is than each other contender, by their medians. */
  ratios: Record<string, number>;
  measuredAt: string;
  machine: string;
}

/** Reduces the samples of one row to medians and ratios. */
export function summarise(
  row: AnyRow,
  entrants: { name: string; samples: Sample[]; failure?: string }[],
): RowResult {
  const contenders: RowResult['contenders'] = {};
  for (const { name, samples, failure } of entrants) {
    contenders[name] = failure === undefined ? medians(samples) : { failure };
  }

  const ratios: RowResult['ratios'] = {};
  const ours = contenders.ours?.median;
  for (const [name, { median: theirs }] of Object.entries(contenders)) {
    if (name === 'ours' || ours === undefined || theirs === undefined) continue;
    ratios[name] = row.lowerIsBetter ? theirs / ours : ours / theirs;
  }

  const { name, title, unit, must, aim, baseline = 'incumbent' } = row;
  const measuredAt = new Date().toISOString();
  const machine = `${availableParallelism()} × ${cpus()[0]?.model}, Node ${process.version}`;
  return { name, title, unit, must, aim, baseline, contenders, ratios, measuredAt, machine };
}

/** The newest result of every row that has been measured, by its name. */
export function load(): Record<string, RowResult> {
  return existsSync(RESULTS) ? JSON.parse(readFileSync(RESULTS, 'utf8')) : {};
}

/** Replaces this row in `results.json` as a whole, so that no ratio ever spans two runs. */
export function save(result: RowResult): void {
  mkdirSync(OUTPUT, { recursive: true });
  writeFileSync(RESULTS, `${JSON.stringify({ ...load(), [result.name]: result }, null, 2)}\n`);
}

function medians(samples: Sample[]): ContenderResult {
  const values = samples.map((sample) => sample.value);
  const extras: Record<string, number> = {};
  for (const unit of Object.keys(samples[0]?.extras ?? {})) {
    extras[unit] = median(samples.flatMap((sample) => sample.extras?.[unit] ?? []));
  }
  return { median: median(values), samples: values, extras };
}

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)]! + sorted[Math.ceil(middle)]!) / 2;
}
