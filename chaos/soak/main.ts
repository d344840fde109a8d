import { cp, mkdir, mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { ROOT } from '../../devkit/run';
import { runCommand } from '../command';
import { type Fault, Random, schedule } from '../schedule';
import { topologies } from '../topologies';
import { Deployment } from './deployment';
import { HEADER, judge, row, type Sample } from './samples';

const USAGE = `Usage: npm run soak -- [--minutes N] [--seed N] [--topology NAME]
  --minutes   how long clients come and go while faults strike (default: 20)
  --seed      chooses the faults and what the clients do (default: 1)
  --topology  one of: ${Object.keys(topologies).join(', ')} (default: single)`;

const CACHE = join(ROOT, '.cache/chaos');
/** The calm between two faults is this many samples long. */
const SAMPLES_PER_FAULT = 3;
const SAMPLE_EVERY_MS = 1200;
const TABLE_ROWS = 10;

type Settings = ReturnType<typeof readCommandLine>;

function readCommandLine() {
  const { values } = parseArgs({
    options: {
      minutes: { type: 'string', default: '20' },
      seed: { type: 'string', default: '1' },
      topology: { type: 'string', default: 'single' },
    },
  });
  const { minutes, seed, topology } = values;
  for (const [name, value] of Object.entries({ minutes, seed })) {
    if (!/^[1-9]\d*$/.test(value)) throw new Error(`--${name} must be a positive integer, got "${value}"`);
  }
  if (!Object.hasOwn(topologies, topology)) throw new Error(`There is no topology named "${topology}"`);
  return { minutes: Number(minutes), seed: Number(seed), topology };
}

/** Strikes and samples in turn until the time is up, and prints the table as it goes. */
async function endure(
  deployment: Deployment,
  kinds: Fault[],
  { minutes, seed }: Settings,
): Promise<Sample[]> {
  const most = Math.ceil((minutes * 60_000) / (SAMPLES_PER_FAULT * SAMPLE_EVERY_MS));
  const start = performance.now();
  const elapsed = () => (performance.now() - start) / 60_000;
  const tenth = (minute: number) => Math.floor((minute / minutes) * TABLE_ROWS);
  const samples: Sample[] = [];
  let printed = 0;

  console.log(HEADER);
  for (const [index, fault] of schedule(kinds, most, new Random(`${seed}/soak`)).entries()) {
    const repair = await fault.inject(new Random(`${seed}/soak/${index}`));
    await deployment.flow(`fault ${index + 1}, "${fault.name}"`);
    if (repair) await repair();
    for (let i = 0; i < SAMPLES_PER_FAULT; i++) {
      await sleep(SAMPLE_EVERY_MS);
      samples.push({ ...(await deployment.sample()), minute: elapsed(), faults: index + 1 });
    }
    const { minute } = samples.at(-1)!;
    if (tenth(minute) > tenth(samples[printed - 1]?.minute ?? 0)) {
      console.log(row(samples.slice(printed)));
      printed = samples.length;
    }
    if (minute >= minutes) break;
  }
  return samples;
}

/** Resolves with what went wrong. */
async function soak(library: string, settings: Settings): Promise<string[]> {
  // Redis keeps its data through restarts, which would otherwise sweep leaked keys away.
  const topology = await topologies[settings.topology]!({ durable: true });
  const deployment = new Deployment(topology, library, settings.seed);
  try {
    await deployment.start();
    // The soak's clients take a refused subscription for a failure.
    const kinds = topology.faults.filter((fault) => !fault.refuses);
    const { lines, problems } = judge(await endure(deployment, kinds, settings), settings.minutes);
    console.log(`\n${lines.join('\n')}`);
    const left = await deployment.drain();
    const { resumed, ended, problems: seen } = await deployment.report();
    console.log(`${resumed} results came after a cursor; ${ended} subscriptions overflowed or lost history.`);
    return [...problems, ...left, ...seen, ...(resumed === 0 ? ['No client ever resumed'] : [])];
  } catch (error) {
    return [`The run ended early: ${String(error)}`];
  } finally {
    await deployment.kill();
    await topology.stop();
  }
}

async function main(settings: Settings): Promise<void> {
  await mkdir(CACHE, { recursive: true });
  // A copy, so that a build during the run changes nothing in it.
  const build = await mkdtemp(join(CACHE, 'build-'));
  try {
    await cp(join(ROOT, 'dist'), build, { recursive: true });
    console.log(`Seed ${settings.seed}: ${settings.minutes} min on ${settings.topology}\n`);
    const problems = await soak(build, settings);
    if (problems.length === 0) return console.log('\nPassed: all is flat, and nothing was left behind.');
    console.log(`\nFailed:\n${problems.map((text) => `  - ${text}`).join('\n')}`);
    process.exitCode = 1;
  } finally {
    await rm(build, { recursive: true });
  }
}

runCommand(USAGE, readCommandLine, main);
