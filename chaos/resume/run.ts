import { setTimeout as sleep } from 'node:timers/promises';
import { endure } from '../burst';
import { Ledger } from '../durable/ledger';
import { destructions } from '../durable/run';
import type { Episode } from '../history';
import { choose, type Plan, type Progress } from '../run';
import { Random } from '../schedule';
import { topologies } from '../topologies';
import { Deployment } from './deployment';
import { applicationFaults } from './faults';
import { TOPICS } from './workload';

/** How long the clients get for the last events. */
const DRAIN_MS = 2000;

/** What happened between the outboxes and the clients on one topology. */
export interface ResumeOutcome {
  topology: string;
  episodes: Episode[];
  deployment: Deployment;
  ledger: Ledger;
  /** Why the run ended early. */
  failure?: unknown;
}

/** Starts a topology and a deployment, puts both through the faults, and notes after each burst what Redis has kept. */
export async function runResume(name: string, plan: Plan, onProgress: Progress): Promise<ResumeOutcome> {
  const topology = await topologies[name]!({ durable: true });
  const random = new Random(`${plan.seed}/${name}/resume/bursts`);
  const deployment = new Deployment(plan.libraries.ours!, topology, random.fork(-1));
  const ledger = new Ledger(topology.servers, TOPICS);
  const episodes: Episode[] = [];
  const outcome: ResumeOutcome = { topology: name, episodes, deployment, ledger };
  try {
    const faults = [...topology.faults, ...destructions(ledger, topology), ...applicationFaults(deployment)];
    const bursts = choose(faults, `${name}/resume`, plan);
    await deployment.deploy();
    for (const [index, burst] of bursts.entries()) {
      await endure(topology, { episodes, survivors: [deployment] }, burst, random.fork(index));
      await ledger.read();
      onProgress(burst.length);
    }
    await deployment.drain();
    await sleep(DRAIN_MS);
  } catch (error) {
    outcome.failure = error;
  }
  await deployment.stop();
  await ledger.read().catch((error: unknown) => (outcome.failure ??= error));
  await topology.stop();
  return outcome;
}
