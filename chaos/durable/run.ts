import { setTimeout as sleep } from 'node:timers/promises';
import type { Episode } from '../history';
import { choose, endure, type Plan } from '../run';
import { type Fault, Random } from '../schedule';
import { topologies } from '../topologies';
import type { Network } from '../topologies/network';
import { topicsOf } from '../workload';
import { Fleet, NAMESPACE } from './fleet';
import { type Cut, Ledger } from './ledger';

/** How long the readers get for the last messages. */
const DRAIN_MS = 2000;

/** What happened to durable topics on one topology. */
export interface DurableOutcome {
  topology: string;
  faults: Fault[];
  episodes: Episode[];
  fleet: Fleet;
  ledger: Ledger;
  /** Why the run ended early. */
  failure?: unknown;
}

/** Starts a topology and a fleet, puts it through the faults, and notes after each what Redis has kept. */
export async function runDurable(name: string, plan: Plan, onFault: () => void): Promise<DurableOutcome> {
  const topology = await topologies[name]!({ durable: true });
  const fleet = new Fleet(plan.libraries.ours!, topology);
  const ledger = new Ledger(topology.servers, topicsOf(NAMESPACE));
  const episodes: Episode[] = [];
  const outcome: DurableOutcome = { topology: name, faults: [], episodes, fleet, ledger };
  try {
    outcome.faults = choose([...topology.faults, ...destructions(ledger, topology.network)], name, plan);
    await fleet.deploy();
    for (const [index, fault] of outcome.faults.entries()) {
      await endure(
        topology,
        { episodes, contenders: [fleet] },
        fault,
        new Random(`${plan.seed}/${name}/${index}`),
      );
      await ledger.read();
      onFault();
    }
    await Promise.all(fleet.publishers.map((publisher) => publisher.ask('stop')));
    await sleep(DRAIN_MS);
    await Promise.all(fleet.subscribers.map((subscriber) => subscriber.ask('stop')));
  } catch (error) {
    outcome.failure = error;
  }
  await Promise.all(fleet.all.map((application) => application.kill()));
  await ledger.read().catch((error: unknown) => (outcome.failure ??= error));
  await topology.stop();
  return outcome;
}

function destructions(ledger: Ledger, { relays }: Network): Fault[] {
  const destroy = (name: string, how: Cut['how']): Fault[] => [
    { name, weight: 1, inject: (random) => ledger.read(how, random.between(0, 20)) },
    {
      name: `${name} while the subscribers' packets vanish`,
      weight: 1,
      silent: true,
      async inject(random) {
        for (const relay of relays.subscriber) relay.vanish();
        await sleep(random.between(50, 500));
        await ledger.read(how, random.between(0, 50));
        for (const relay of relays.subscriber) relay.heal();
      },
    },
  ];
  return [...destroy('trim', 'trim'), ...destroy('FLUSHALL', 'flush')];
}
