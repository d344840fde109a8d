import { cp, mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { inspect, parseArgs } from 'node:util';
import { ROOT } from '../test/support/run';
import { runCommand } from './command';
import { judge } from './durable/report';
import { runDurable } from './durable/run';
import { compare, type Result, table } from './report';
import { type Plan, run } from './run';
import { topologies } from './topologies';

const USAGE = `Usage: npm run chaos -- [topologies] [--seed N] [--faults N] [--matching TEXT] [--only LIBRARY | --durable]
  topologies  any of: ${Object.keys(topologies).join(', ')} (default: all, side by side)
  --seed      chooses the faults, their order and their lengths (default: 1)
  --faults    on each topology (default: 20)
  --matching  only the faults whose name contains this
  --only      ours or incumbent; exits with 1 if that one breaks a promise (otherwise: if ours does)
  --durable   durable topics, with several publishers and subscribers`;

const CACHE = join(ROOT, '.cache/chaos');

function readCommandLine() {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      seed: { type: 'string', default: '1' },
      faults: { type: 'string', default: '20' },
      matching: { type: 'string', default: '' },
      only: { type: 'string' },
      durable: { type: 'boolean', default: false },
    },
  });
  const { seed, faults, matching, only, durable } = values;
  for (const [name, value] of Object.entries({ seed, faults })) {
    if (!/^[1-9]\d*$/.test(value)) throw new Error(`--${name} must be a positive integer, got "${value}"`);
  }
  if (only !== undefined && only !== 'ours' && only !== 'incumbent') {
    throw new Error(`--only must be ours or incumbent, got "${only}"`);
  }
  if (durable && only === 'incumbent') throw new Error('The incumbent has no durable topics');
  const unknown = positionals.find((name) => !Object.hasOwn(topologies, name));
  if (unknown !== undefined) throw new Error(`There is no topology named "${unknown}"`);
  const names = positionals.length > 0 ? [...new Set(positionals)] : Object.keys(topologies);
  return { names, only, durable, seed: Number(seed), faults: Number(faults), matching };
}

async function main({
  names,
  only,
  durable,
  ...settings
}: ReturnType<typeof readCommandLine>): Promise<void> {
  await mkdir(CACHE, { recursive: true });
  // A copy, so that a build during the run doesn't reach a worker that starts after it.
  const build = await mkdtemp(join(CACHE, 'build-'));
  try {
    await cp(join(ROOT, 'dist'), build, { recursive: true });
    const all = Object.entries({ ours: build, incumbent: 'graphql-redis-subscriptions' });
    const libraries = Object.fromEntries(all.filter(([name]) => name === (only ?? name)));
    const plan = { ...settings, libraries };
    const judged = durable ? 'durable' : (only ?? 'ours');
    const results = durable
      ? (await runAll(names, plan, runDurable)).map(judge)
      : (await runAll(names, plan, run)).map((outcome) => compare(outcome, judged));
    await print(results, judged, settings.seed);
  } finally {
    await rm(build, { recursive: true });
  }
}

function runAll<T>(
  names: string[],
  plan: Plan,
  runOne: (name: string, plan: Plan, onFault: () => void) => Promise<T>,
): Promise<T[]> {
  const total = names.length * plan.faults;
  let done = 0;
  const onFault = () => ++done % 20 === 0 && console.error(`${done} of ${total} faults`);
  console.log(`Seed ${plan.seed}: ${plan.faults} faults on each of ${names.join(', ')}`);
  return Promise.all(names.map((name) => runOne(name, plan, onFault)));
}

async function print(results: Result[], judged: string, seed: number): Promise<void> {
  const problems: string[] = [];
  for (const { topology, violations, timeline, failure } of results) {
    if (failure) violations.push(`The run ended early: ${inspect(failure)}`);
    const file = join(CACHE, `${topology}-${judged}-${seed}.log`);
    await writeFile(file, timeline);
    if (violations.length === 0) continue;
    problems.push(`${topology} (timeline in ${relative(ROOT, file)}):`);
    problems.push(...violations.map((text) => `  - ${text}`));
  }
  console.log(`\n${table(results.flatMap(({ rows }) => rows))}\n`);
  console.log(problems.length > 0 ? problems.join('\n') : `No violation by ${judged}.`);
  if (problems.length > 0) process.exitCode = 1;
}

runCommand(USAGE, readCommandLine, main);
