import { fork } from 'node:child_process';
import { once } from 'node:events';
import { rm, writeFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { parseArgs } from 'node:util';
import type { NodeRedisVariant } from '../devkit/node-redis';
import { ROOT } from '../devkit/run';
import { CACHE, copyBuild } from './build';
import { requirePositiveIntegers, runCommand } from './command';
import type { Assignment, Run, Update } from './job';
import { type Result, table } from './report';
import type { Plan } from './run';
import { topologies } from './topologies';

const USAGE = `Usage: npm run chaos -- [topologies] [options]
  topologies       any of: ${Object.keys(topologies).join(', ')} (default: all)
  --plain          plain topics and the cache (the default)
  --durable        durable topics, with several publishers and subscribers
  --resume         the whole path, from outboxes through GraphQL servers to clients; modes can be combined
  --seed N         chooses the faults, their order and their lengths (default: 1)
  --faults N       in each run (default: each kind once)
  --overlap N      the most faults in one burst (default: 5)
  --jobs N         how many runs go side by side (default: 5)
  --matching TEXT  only the faults whose name contains this
  --only LIBRARY   ours or incumbent; exits with 1 if that one breaks a promise (otherwise: if ours does)
  --wrapped        the applications wrap ioredis's sendCommand, as tracing does
  --client NAME    ioredis (the default), node-redis5 or node-redis6; node-redis implies --only ours
  --resp N         the protocol of node-redis, 2 or 3 (default: 3)`;

const MODES: Run['mode'][] = ['plain', 'durable', 'resume'];
const PROGRESS_EVERY = 100;

function readCommandLine() {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      seed: { type: 'string', default: '1' },
      faults: { type: 'string' },
      overlap: { type: 'string', default: '5' },
      jobs: { type: 'string', default: '5' },
      matching: { type: 'string', default: '' },
      only: { type: 'string' },
      plain: { type: 'boolean', default: false },
      durable: { type: 'boolean', default: false },
      resume: { type: 'boolean', default: false },
      wrapped: { type: 'boolean', default: false },
      client: { type: 'string', default: 'ioredis' },
      resp: { type: 'string' },
    },
  });
  const { seed, faults, overlap, jobs, matching, only, durable, resume, wrapped } = values;
  requirePositiveIntegers({ seed, faults, overlap, jobs });
  if (only !== undefined && only !== 'ours' && only !== 'incumbent') {
    throw new Error(`--only must be ours or incumbent, got "${only}"`);
  }
  if ((durable || resume) && only === 'incumbent') throw new Error('The incumbent has no durable topics');
  if (resume && wrapped) throw new Error('--wrapped applies only to --plain and --durable');
  const nodeRedis = readClient(values.client, values.resp);
  if (nodeRedis && (resume || wrapped || only === 'incumbent'))
    throw new Error('node-redis applies only to ours, with --plain and --durable, and without --wrapped');
  const unknown = positionals.find((name) => !Object.hasOwn(topologies, name));
  if (unknown !== undefined) throw new Error(`There is no topology named "${unknown}"`);
  const names = positionals.length > 0 ? [...new Set(positionals)] : Object.keys(topologies);
  const modes: Run['mode'][] = durable || resume ? MODES.filter((mode) => values[mode]) : ['plain'];
  return {
    runs: names.flatMap((topology) => modes.map((mode) => ({ topology, mode }))),
    only: nodeRedis ? 'ours' : only,
    nodeRedis,
    jobs: Number(jobs),
    seed: Number(seed),
    faults: faults === undefined ? undefined : Number(faults),
    overlap: Number(overlap),
    matching,
    wrapped,
  };
}

function readClient(client: string, resp: string | undefined): NodeRedisVariant | undefined {
  if (client === 'ioredis' && resp !== undefined) throw new Error('--resp applies only to node-redis');
  if (client === 'ioredis') return undefined;
  if (!/^node-redis[56]$/.test(client))
    throw new Error(`--client must be ioredis, node-redis5 or node-redis6, got "${client}"`);
  if (resp !== undefined && !/^[23]$/.test(resp)) throw new Error(`--resp must be 2 or 3, got "${resp}"`);
  return { version: client.endsWith('5') ? 5 : 6, resp: resp === '2' ? 2 : 3 };
}

async function main({ runs, only, jobs, ...settings }: ReturnType<typeof readCommandLine>): Promise<void> {
  const build = await copyBuild();
  try {
    const all = Object.entries({ ours: build, incumbent: 'graphql-redis-subscriptions' });
    const libraries = Object.fromEntries(all.filter(([name]) => name === (only ?? name)));
    const plan = { ...settings, libraries };
    const judged = only ?? 'ours';
    await print(await runAll(runs, jobs, plan, judged), judged, settings.seed);
  } finally {
    await rm(build, { recursive: true });
  }
}

async function runAll(runs: Run[], jobs: number, plan: Plan, judged: string): Promise<(Run & Result)[]> {
  const start = performance.now();
  const seconds = () => ((performance.now() - start) / 1000).toFixed();
  let done = 0;
  function onProgress(faults: number): void {
    done += faults;
    if (done % PROGRESS_EVERY < faults) console.error(`${done} faults after ${seconds()} s`);
  }

  const results: (Run & Result)[] = [];
  // The last topologies take the longest, so they start first.
  const waiting = [...runs.entries()];
  async function work(): Promise<void> {
    for (let next = waiting.pop(); next; next = waiting.pop()) {
      const [index, { topology, mode }] = next;
      const result = await runInProcess({ topology, mode, plan, judged }, onProgress);
      results[index] = { ...result, mode };
      console.error(`${topology}, ${mode}: finished after ${seconds()} s`);
    }
  }
  console.log(`Seed ${plan.seed}: ${plan.faults ?? 'all kinds of'} faults in each of ${runs.length} runs`);
  await Promise.all(Array.from({ length: Math.min(jobs, runs.length) }, work));
  return results;
}

async function runInProcess(assignment: Assignment, onProgress: (faults: number) => void): Promise<Result> {
  const child = fork(join(__dirname, 'job.ts'), [JSON.stringify(assignment)]);
  let result: Result = {
    topology: assignment.topology,
    rows: [],
    violations: ['The run crashed'],
    timeline: '',
  };
  child.on('message', (update: Update) => {
    if ('result' in update) result = update.result;
    else onProgress(update.faults);
  });
  await once(child, 'close');
  return result;
}

async function print(results: (Run & Result)[], judged: string, seed: number): Promise<void> {
  const problems: string[] = [];
  for (const { topology, mode, violations, timeline } of results) {
    const file = join(CACHE, `${topology}-${mode}-${judged}-${seed}.log`);
    await writeFile(file, timeline);
    if (violations.length === 0) continue;
    problems.push(`${topology}, ${mode} (timeline in ${relative(ROOT, file)}):`);
    problems.push(...violations.map((text) => `  - ${text}`));
  }
  for (const mode of MODES) {
    const rows = results.filter((result) => result.mode === mode).flatMap((result) => result.rows);
    if (rows.length > 0) console.log(`\n${table(rows)}\n`);
  }
  console.log(problems.length > 0 ? problems.join('\n') : `No violation by ${judged}.`);
  if (problems.length > 0) process.exitCode = 1;
}

runCommand(USAGE, readCommandLine, main);
