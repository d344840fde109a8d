import { setTimeout as sleep } from 'node:timers/promises';
import { endure } from '../burst';
import type { Episode } from '../history';
import { choose, type Plan, type Progress } from '../run';
import { type Fault, Random } from '../schedule';
import { topologies } from '../topologies';
import type { Topology } from '../topologies/topology';
import { EVICT_NONE } from '../topologies/unwell';
import { topicsOf } from '../workload';
import { Fleet, NAMESPACE } from './fleet';
import { type Cut, Ledger } from './ledger';

/** How long the readers get for the last messages. */
const DRAIN_MS = 2000;

/** What happened to durable topics on one topology. */
export interface DurableOutcome {
  topology: string;
  episodes: Episode[];
  fleet: Fleet;
  ledger: Ledger;
  /** Why the run ended early. */
  failure?: unknown;
}

/** Starts a topology and a fleet, puts it through the faults, and notes after each burst what Redis has kept. */
export async function runDurable(name: string, plan: Plan, onProgress: Progress): Promise<DurableOutcome> {
  const topology = await topologies[name]!({ durable: true });
  const fleet = new Fleet(plan.libraries.ours!, topology, plan);
  const ledger = new Ledger(topology.servers, topicsOf(NAMESPACE));
  const episodes: Episode[] = [];
  const outcome: DurableOutcome = { topology: name, episodes, fleet, ledger };
  try {
    const bursts = choose([...topology.faults, ...destructions(ledger, topology)], `${name}/durable`, plan);
    await fleet.deploy();
    for (const [index, burst] of bursts.entries()) {
      const random = new Random(`${plan.seed}/${name}/durable/${index}`);
      await endure(topology, { episodes, survivors: [fleet] }, burst, random);
      await ledger.read();
      onProgress(burst.length);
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

/** The faults that destroy history. Each first notes what the streams hold. */
export function destructions(ledger: Ledger, { network: { relays }, servers }: Topology): Fault[] {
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
  const evict: Fault = {
    name: 'the masters evict every key',
    weight: 1,
    refuses: true,
    async inject(random) {
      await ledger.read('evict');
      await sleep(random.between(50, 300));
      await Promise.all(servers.map((server) => server.call('CONFIG', 'SET', ...EVICT_NONE)));
    },
  };
  return [...destroy('trim', 'trim'), ...destroy('FLUSHALL', 'flush'), evict];
}
