import { rm, writeFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ROOT } from '../../devkit/run';
import { CACHE, copyBuild } from '../build';
import { endure } from '../burst';
import type { Verdict } from '../command';
import { byBurst, countFaults, type Note, timeline } from '../episodes';
import type { Episode } from '../history';
import { choose, type Plan } from '../run';
import { Random } from '../schedule';
import { single } from '../topologies/single';
import { isRefusal, missedBy, removedBy, wrongEnd, wrongEvents } from './checker';
import { startDatabase } from './database';
import { Deployment } from './deployment';
import { outboxFaults } from './faults';

const FAULTS_PER_BURST = 6;
/** How long the writers run before a burst. */
const RUN_UP_MS = 100;

/** Puts the whole path from a commit to the clients through the faults. */
export async function runOutbox(settings: Pick<Plan, 'seed' | 'faults' | 'matching'>): Promise<Verdict> {
  const { seed } = settings;
  const library = await copyBuild();
  const [topology, database] = await Promise.all([single({ durable: true }), startDatabase()]);
  const deployment = new Deployment(library, topology, database, new Random(`${seed}/outbox/workload`));
  const episodes: Episode[] = [];
  const problems: string[] = [];
  try {
    const plan = { ...settings, overlap: FAULTS_PER_BURST, wrapped: false, libraries: {} };
    const bursts = choose(
      [...topology.faults, ...outboxFaults(deployment, database, topology)],
      'outbox',
      plan,
    );
    await deployment.deploy();
    for (const [index, burst] of bursts.entries()) {
      deployment.writers.start();
      await sleep(RUN_UP_MS);
      await endure(
        topology,
        { episodes, survivors: [deployment] },
        burst,
        new Random(`${seed}/outbox/${index}`),
      );
    }
    await deployment.readLedger();
  } catch (error) {
    problems.push(`The run ended early: ${(error as Error).stack}`);
  }
  const violations = judge(deployment, episodes);
  await deployment.stop();
  await Promise.all([topology.stop(), database.stop(), rm(library, { recursive: true })]);

  const { services, recoveries } = deployment;
  const file = join(CACHE, `outbox-${seed}.log`);
  await writeFile(
    file,
    timeline(episodes, recoveries, [...services.flatMap(({ notes }) => notes), ...violations]),
  );
  problems.push(...services.flatMap(({ crashes }) => crashes), ...byBurst(violations, episodes));
  const row = { Faults: countFaults(episodes), ...count(deployment), Violations: violations.length };
  if (row.Patches === 0) problems.push('No client got a patch, so none was checked');
  return { row, problems, timelineFile: relative(ROOT, file) };
}

function judge(
  { writers: { transactions }, residents, visitors, viewers }: Deployment,
  episodes: Episode[],
): Note[] {
  return [
    ...residents.flatMap((member) => missedBy(member, transactions)),
    ...[...residents, ...visitors].flatMap((member) => [
      ...wrongEvents(member, transactions),
      ...wrongEnd(member, transactions, episodes),
    ]),
    ...viewers.flatMap(({ name, ends }) =>
      ends
        .filter((end) => !isRefusal(end, episodes))
        .map(({ text, at }) => ({ text: `${name} ended with ${text}`, at })),
    ),
  ];
}

function count({ writers: { transactions }, residents, visitors, viewers, recoveries }: Deployment) {
  const sum = (numbers: number[]) => numbers.reduce((total, number) => total + number, 0);
  const committed = transactions.filter(({ committedBy }) => committedBy !== undefined);
  const times = recoveries.toSorted((a, b) => a - b).map(Math.round);
  return {
    Committed: committed.length,
    'Committed with a lost reply': committed.filter(({ isInDoubt }) => isInDoubt).length,
    'Rolled back': transactions.length - committed.length,
    Delivered: sum([...residents, ...visitors].map(({ changes }) => changes.length)),
    'Members removed': visitors.filter((visitor) => removedBy(visitor, transactions) < Infinity).length,
    'Live results': sum(viewers.map(({ results }) => results)),
    Patches: sum(viewers.map(({ patches }) => patches)),
    'Median ms to agree': times[Math.floor(times.length / 2)] ?? 0,
    'Worst ms to agree': times.at(-1) ?? 0,
  };
}
