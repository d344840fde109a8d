// One run, in a process of its own. The relays live here, and would hold each other up if the runs shared a process.
import { inspect } from 'node:util';
import { judge } from './durable/report';
import { runDurable } from './durable/run';
import { compare, type Result } from './report';
import { judgeResume } from './resume/report';
import { runResume } from './resume/run';
import { type Plan, run } from './run';

/** One topology in one mode. */
export interface Run {
  topology: string;
  mode: 'plain' | 'durable' | 'resume';
}

/** What the process is started with. `judged` names the library whose violations count. */
export type Assignment = Run & { plan: Plan; judged: string };

/** What the process sends: how many more faults it has endured, and at last its result. */
export type Update = { faults: number } | { result: Result };

async function main({ topology, mode, plan, judged }: Assignment): Promise<void> {
  const onProgress = (faults: number) => process.send!({ faults } satisfies Update);
  const modes = {
    plain: async () => compare(await run(topology, plan, onProgress), judged),
    durable: async () => judge(await runDurable(topology, plan, onProgress)),
    resume: async () => judgeResume(await runResume(topology, plan, onProgress)),
  };
  const { failure, ...result } = await modes[mode]();
  if (failure) result.violations.push(`The run ended early: ${inspect(failure)}`);
  process.send!({ result } satisfies Update, () => process.exit());
}

process.on('disconnect', () => process.exit(1));
void main(JSON.parse(process.argv[2]!) as Assignment);
