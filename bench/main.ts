import { relative } from 'node:path';
import { parseArgs } from 'node:util';
import { startRedis } from '../devkit/redis-server';
import { CHART, draw, HEADLINES } from './harness/chart';
import { buildEarlier } from './harness/earlier-build';
import { PAGES, writeFigures } from './harness/figures';
import { measure, type Options } from './harness/measure';
import { summary, table } from './harness/report';
import { load, type RowResult, save } from './harness/results';
import type { AnyRow } from './harness/row';
import { rows } from './rows';

const USAGE = `Usage: npm run bench -- [rows] [--rounds N] [--only CONTENDER] [--before COMMIT] [--profile] [--chart]
  rows       the start of one or more of: ${rows.map((row) => row.name).join(', ')}
  --rounds   samples per contender
  --only     run one contender alone
  --before   add the package as it was at a commit as one more contender, to see whether a change made it slower
  --profile  profile one contender (ours, unless --only names another) and save no results
  --chart    write each row's newest result into the manual's chart and tables, as a full run does; with no rows, measure nothing`;

function readCommandLine(): { selected: AnyRow[]; options: Options; chart: boolean } {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      rounds: { type: 'string' },
      only: { type: 'string' },
      before: { type: 'string' },
      profile: { type: 'boolean' },
      chart: { type: 'boolean' },
    },
  });
  const { profile = false, only = profile ? 'ours' : undefined } = values;
  if (values.rounds !== undefined && !/^[1-9]\d*$/.test(values.rounds)) {
    throw new Error(`--rounds must be a positive integer, got "${values.rounds}"`);
  }
  if (values.chart && only !== undefined)
    throw new Error('--chart needs ratios, which one contender alone has none of');
  const unknown = positionals.find((start) => !rows.some((row) => row.name.startsWith(start)));
  if (unknown !== undefined) throw new Error(`No row's name starts with "${unknown}"`);

  const selected = rows
    .filter((row) => positionals.length === 0 || positionals.some((start) => row.name.startsWith(start)))
    .filter((row) => only === undefined || Object.hasOwn(row.contenders, only));
  if (selected.length === 0) throw new Error(`None of these rows has a contender named "${only}"`);
  const everything = positionals.length === 0 && only === undefined;
  return {
    selected: values.chart && everything ? [] : selected,
    options: {
      rounds: values.rounds ? Number(values.rounds) : undefined,
      only,
      profile,
      before: values.before && buildEarlier(values.before),
    },
    chart: values.chart ?? everything,
  };
}

async function run(selected: AnyRow[], options: Options): Promise<void> {
  const results: RowResult[] = [];
  const redis = await startRedis();
  try {
    for (const row of selected) {
      console.log(`\n[${results.length + 1}/${selected.length}] ${row.name}: ${row.title} (${row.unit})`);
      const own = await row.start?.();
      try {
        const result = await measure(row, own?.servers ?? { host: redis.host, port: redis.port }, options);
        console.log(summary(result));
        results.push(result);
        if (!options.profile) save(result);
      } finally {
        await own?.stop();
      }
    }
  } finally {
    await redis.stop();
  }
  console.log(`\n${table(results)}\n\nA ratio above 1 means that ours is better. ${results[0]?.machine}.`);
  if (results.some((result) => result.contenders.ours?.failure !== undefined)) process.exitCode = 1;
}

function drawChart(): void {
  const results = load();
  try {
    draw(results);
  } catch (error) {
    console.error((error as Error).message);
    process.exitCode = 1;
    return;
  }
  console.log(`\nDrew ${relative(process.cwd(), CHART)} from:`);
  for (const name of Object.keys(HEADLINES)) console.log(`  ${results[name]!.measuredAt}  ${name}`);
}

async function main({ selected, options, chart }: ReturnType<typeof readCommandLine>): Promise<void> {
  if (selected.length > 0) await run(selected, options);
  if (!chart) return;
  drawChart();
  const kept = await writeFigures(rows, load());
  console.log(`\nWrote the figures of ${PAGES.join(' and ')}.`);
  for (const source of kept) console.log(`  No result, so left as it was: ${source}`);
}

try {
  main(readCommandLine()).catch((error: unknown) => {
    console.error(error);
    process.exitCode = 1;
  });
} catch (error) {
  console.error(`${(error as Error).message}\n\n${USAGE}`);
  process.exitCode = 2;
}
