import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { inspect } from 'node:util';
import { ROOT } from '../../devkit/run';
import { CACHE, copyBuild } from '../build';
import { endure } from '../burst';
import { byBurst, countFaults, timeline } from '../episodes';
import type { Episode } from '../history';
import { choose } from '../run';
import { Random } from '../schedule';
import { topologies } from '../topologies';
import { judge } from './checker';
import { Deployment } from './deployment';
import { revocationFaults } from './faults';

const FAULTS_PER_BURST = 3;

/** The safeguards that a run can take out of its copy of the package, to show that it notices. */
export const SAFEGUARDS = {
  hold: { file: 'subscription/guard/guard.js', code: '!this.registry.isCurrent' },
  barrier: { file: 'durable/feed.js', code: 'await this.route.owner.passBarriers?.()' },
};

/** The options of the command line. */
export interface Settings {
  seed: number;
  faults: number | undefined;
  matching: string;
  without: keyof typeof SAFEGUARDS | undefined;
}

/** Puts two servers through the faults of one topology. Gives a row of counts, and what went wrong. */
export async function runRevocations(name: string, settings: Settings) {
  const { seed } = settings;
  const library = await copyBuild();
  if (settings.without) await takeOut(settings.without, library);
  // The path of a Unix socket may have only about a hundred bytes, so it can't be inside the checkout.
  const socketFolder = await mkdtemp(join(tmpdir(), 'revocations-'));
  const topology = await topologies[name]!({ durable: true });
  const deployment = new Deployment(library, socketFolder, topology, new Random(`${seed}/${name}`));
  const episodes: Episode[] = [];
  const problems: string[] = [];
  try {
    const plan = { ...settings, overlap: FAULTS_PER_BURST, wrapped: false, libraries: {} };
    const bursts = choose([...topology.faults, ...revocationFaults(topology)], `${name}/revocations`, plan);
    await deployment.deploy();
    for (const [index, burst] of bursts.entries()) {
      const random = new Random(`${seed}/${name}/revocations/${index}`);
      await endure(topology, { episodes, survivors: [deployment] }, burst, random);
    }
    await deployment.drain();
  } catch (error) {
    problems.push(`The run ended early: ${inspect(error)}`);
  }
  await deployment.stop();
  await topology.stop();
  await Promise.all([library, socketFolder].map((folder) => rm(folder, { recursive: true })));

  const { servers, subscriptions, recoveries } = deployment;
  const isOrdered = 'connection' in topology.target('publisher');
  const { counts, violations } = judge([...subscriptions.values()], episodes, isOrdered);
  const file = join(CACHE, `${name}-revocations-${seed}.log`);
  await writeFile(
    file,
    timeline(episodes, recoveries, [...servers.flatMap(({ notes }) => notes), ...violations]),
  );
  problems.push(...servers.flatMap(({ crashes }) => crashes), ...byBurst(violations, episodes));
  const row = { Faults: countFaults(episodes), ...counts, Violations: violations.length };
  return { row, problems, timelineFile: relative(ROOT, file) };
}

async function takeOut(safeguard: keyof typeof SAFEGUARDS, build: string): Promise<void> {
  const { file, code } = SAFEGUARDS[safeguard];
  const source = await readFile(join(build, file), 'utf8');
  if (!source.includes(code)) throw new Error(`${file} no longer holds "${code}"`);
  await writeFile(join(build, file), source.replace(code, 'false'));
}
