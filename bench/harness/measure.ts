import { ContenderProcess } from './contender-process';
import { reportProfile } from './profile';
import { figure } from './report';
import { type RowResult, summarise } from './results';
import type { AnyRow, Sample } from './row';

const ROUNDS = 5;
const SAMPLE_MS = 750;
const WARM_UP_MS = 400;
const TIMEOUT_MS = 30_000;

/** The choices made on the command line. */
export interface Options {
  rounds?: number;
  only?: string;
  profile: boolean;
  /** The folder of an earlier build, which takes part as the contender `before`. */
  before?: string;
}

interface Entrant {
  name: string;
  worker: ContenderProcess;
  samples: Sample[];
  failure?: string;
}

/** Runs one row: a warm-up, then rounds in which the contenders take turns. */
export async function measure(row: AnyRow, servers: unknown, options: Options): Promise<RowResult> {
  const rounds = options.rounds ?? row.rounds ?? ROUNDS;
  const entrants = Object.keys(row.contenders)
    .filter((name) => options.only === undefined || name === options.only)
    .map((name): Entrant => {
      return { name, worker: new ContenderProcess(row.name, name, row.timeout ?? TIMEOUT_MS), samples: [] };
    });
  if (options.before) {
    const worker = new ContenderProcess(row.name, 'ours', row.timeout ?? TIMEOUT_MS, options.before);
    entrants.push({ name: 'before', worker, samples: [] });
  }

  try {
    await Promise.all(entrants.map((entrant) => attempt(entrant, () => entrant.worker.ready)));
    for (const entrant of entrants) {
      await attempt(entrant, async () => {
        await entrant.worker.sample({ servers, duration: WARM_UP_MS, warmUp: true });
        if (options.profile) await entrant.worker.startProfile();
      });
    }

    for (let round = 0; round < rounds; round++) {
      // A different contender goes first in each round, so that drift favours nobody.
      for (let turn = 0; turn < entrants.length; turn++) {
        const entrant = entrants[(round + turn) % entrants.length]!;
        await attempt(entrant, async () => {
          entrant.samples.push(await entrant.worker.sample({ servers, duration: SAMPLE_MS, warmUp: false }));
        });
      }
      const figures = entrants.map(({ name, samples, failure }) => {
        return `${name} ${failure ?? figure(samples[round]!.value)}`;
      });
      console.log(`  ${round + 1}/${rounds}  ${figures.join('   ')}`);
    }

    for (const entrant of options.profile ? entrants : []) {
      await attempt(entrant, async () => reportProfile(row.name, await entrant.worker.stopProfile()));
    }
    return summarise(row, entrants);
  } finally {
    await Promise.all(entrants.map(({ worker }) => worker.stop()));
  }
}

/** A contender that fails or times out is ended and sits out the rest of the row. */
async function attempt(entrant: Entrant, step: () => Promise<unknown>): Promise<void> {
  if (entrant.failure !== undefined) return;
  try {
    await step();
  } catch (error) {
    entrant.failure = (error as Error).message;
    await entrant.worker.stop();
  }
}
