import { setTimeout as sleep } from 'node:timers/promises';
import { Contender } from './contender';
import { type Episode, now } from './history';
import { type Fault, Random, schedule } from './schedule';
import { topologies } from './topologies';
import type { Topology } from './topologies/topology';
import { HEARTBEAT_MS } from './workload';

const RECOVERY_MS = 3000;
/** Past its limit, how much longer a contender gets before it is restarted. */
const GRACE_MS = 2000;
/** Between faults. What is repeated or reordered then has no fault to blame. */
const CALM_MS = 200;

/** What to run on each topology. */
export interface Plan {
  seed: number;
  faults: number;
  /** Only the faults whose name contains this. */
  matching: string;
  /** Each contender's module, by its name. */
  libraries: Record<string, string>;
}

/** What happened on one topology. */
export interface Outcome {
  topology: string;
  faults: Fault[];
  episodes: Episode[];
  contenders: Contender[];
  /** Why the run ended early. */
  failure?: unknown;
}

/** How soon messages must flow again, once Redis can serve them. */
export const limitOf = ({ silent }: Fault): number => RECOVERY_MS + (silent ? 2 * HEARTBEAT_MS : 0);

/** The plan's faults for one topology, in order. */
export function choose(all: Fault[], topology: string, { matching, faults, seed }: Plan): Fault[] {
  const kinds = all.filter((fault) => fault.name.includes(matching));
  if (kinds.length === 0) throw new Error(`No fault's name contains "${matching}"`);
  return schedule(kinds, faults, new Random(`${seed}/${topology}`));
}

/** Starts a topology and the contenders, and puts them all through the same faults. */
export async function run(name: string, plan: Plan, onFault: () => void): Promise<Outcome> {
  const topology = await topologies[name]!({ durable: false });
  const contenders = Object.entries(plan.libraries).map((entry) => new Contender(...entry, topology));
  const outcome: Outcome = { topology: name, faults: [], episodes: [], contenders };
  try {
    outcome.faults = choose(topology.faults, name, plan);
    await Promise.all(contenders.map((contender) => contender.deploy()));
    for (const [index, fault] of outcome.faults.entries()) {
      await endure(topology, outcome, fault, new Random(`${plan.seed}/${name}/${index}`));
      onFault();
    }
    await Promise.all(contenders.map((contender) => contender.finish()));
  } catch (error) {
    outcome.failure = error;
  } finally {
    await Promise.all(contenders.map((contender) => contender.kill()));
    await topology.stop();
  }
  return outcome;
}

/** The applications that a fault is waited out for. */
export type Survivor = Pick<Contender, 'flow' | 'recoveries' | 'redeploy'>;

/** Injects one fault, and waits until Redis is whole and every contender's messages flow. */
export async function endure(
  topology: Topology,
  { episodes, contenders }: { episodes: Episode[]; contenders: Survivor[] },
  fault: Fault,
  random: Random,
) {
  const episode = { index: episodes.length, name: fault.name, start: now(), end: Infinity };
  episodes.push(episode);
  const times = contenders.map(() => 0);
  async function awaitFlow(): Promise<void> {
    const since = now();
    for (const [i, contender] of contenders.entries()) {
      if (times[i] === Infinity) continue;
      times[i] = Math.max(times[i]!, await contender.flow(since, limitOf(fault) + GRACE_MS));
    }
  }

  const repair = await fault.inject(random);
  await awaitFlow();
  if (repair) {
    await repair();
    await awaitFlow();
  }
  // What was sent again travels ahead of anything newer, so it has arrived once messages have flowed once more.
  await awaitFlow();
  episode.end = now();
  await topology.witness?.locate();

  for (const [i, contender] of contenders.entries()) {
    contender.recoveries.push(times[i]!);
    if (times[i] === Infinity) await contender.redeploy();
  }
  await sleep(CALM_MS);
}
