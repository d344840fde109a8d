import { endure } from './burst';
import { Contender } from './contender';
import type { Episode } from './history';
import { type Fault, inBursts, Random, schedule } from './schedule';
import { topologies } from './topologies';
import type { ClientChoice } from './worker';

/** What to run on each topology. */
export interface Plan extends ClientChoice {
  seed: number;
  /** How many faults. Without it, each kind comes once. */
  faults: number | undefined;
  /** The most faults in one burst. */
  overlap: number;
  /** Only the faults whose name contains this. */
  matching: string;
  /** Each contender's module, by its name. */
  libraries: Record<string, string>;
}

/** What happened on one topology. */
export interface Outcome {
  topology: string;
  episodes: Episode[];
  contenders: Contender[];
  /** Why the run ended early. */
  failure?: unknown;
}

/** Hears how many more faults have been endured. */
export type Progress = (faults: number) => void;

/** The plan's bursts for one run, in order. */
export function choose(all: Fault[], runName: string, { matching, faults, overlap, seed }: Plan): Fault[][] {
  const kinds = all.filter((fault) => fault.name.includes(matching));
  if (kinds.length === 0) throw new Error(`No fault's name contains "${matching}"`);
  const random = new Random(`${seed}/${runName}`);
  return inBursts(schedule(kinds, faults ?? kinds.length, random), overlap, random);
}

/** Starts a topology and the contenders, and puts them all through the same faults. */
export async function run(name: string, plan: Plan, onProgress: Progress): Promise<Outcome> {
  const topology = await topologies[name]!({ durable: false });
  const contenders = Object.entries(plan.libraries).map((entry) => new Contender(...entry, topology, plan));
  const episodes: Episode[] = [];
  const outcome: Outcome = { topology: name, episodes, contenders };
  try {
    const bursts = choose(topology.faults, name, plan);
    await Promise.all(contenders.map((contender) => contender.deploy()));
    for (const [index, burst] of bursts.entries()) {
      await endure(
        topology,
        { episodes, survivors: contenders },
        burst,
        new Random(`${plan.seed}/${name}/${index}`),
      );
      onProgress(burst.length);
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
