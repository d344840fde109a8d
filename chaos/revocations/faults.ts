import { setTimeout as sleep } from 'node:timers/promises';
import type { Picker, Relay } from '../../devkit/relay';
import type { Fault, Random } from '../schedule';
import type { Topology } from '../topologies/topology';
import { HEARTBEAT_MS } from '../workload';

const subscribing: Picker = ({ subscribes }) => subscribes;

/** The faults that are aimed at revocations. Each server has one role's relays, for both of its connections. */
export function revocationFaults({ network: { relays }, servers }: Topology): Fault[] {
  const sides = [relays.publisher, relays.subscriber];

  async function flush(): Promise<void> {
    for (const server of servers)
      if ((await server.call<[string]>('ROLE'))[0] === 'master') await server.call('FLUSHALL');
  }

  async function whileSilent(side: Relay[], pick: Picker | undefined, work: () => Promise<unknown>) {
    for (const relay of side) relay.vanish(pick);
    await work();
    for (const relay of side) relay.heal();
  }

  const pause = (random: Random) => sleep(random.between(100, 2 * HEARTBEAT_MS));

  return [
    {
      // Replays go on over the other connection, and could overtake the revocations that are stuck.
      name: 'only the subscribing connections vanish',
      weight: 8,
      network: true,
      silent: true,
      inject: (random) => whileSilent(sides.flat(), subscribing, () => pause(random)),
    },
    { name: 'FLUSHALL', weight: 2, inject: flush },
    {
      name: "FLUSHALL while a server's packets vanish",
      weight: 2,
      silent: true,
      inject: (random) => whileSilent(random.pick(sides), undefined, () => pause(random).then(flush)),
    },
    {
      name: 'FLUSHALL while the subscribing connections vanish',
      weight: 2,
      silent: true,
      inject: (random) => whileSilent(sides.flat(), subscribing, () => pause(random).then(flush)),
    },
  ];
}
