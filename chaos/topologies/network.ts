import { setTimeout as sleep } from 'node:timers/promises';
import type { RedisServer } from '../../devkit/redis-server';
import { type Relay, startRelay } from '../../devkit/relay';
import type { Fault, Random } from '../schedule';

/** The two sides of an application. */
export type Role = 'publisher' | 'subscriber';

/** Where a server listens. */
export interface Address {
  host: string;
  port: number;
}

/** A relay between each role and each server, so that either role can lose its connections alone. */
export interface Network {
  relays: Record<Role, Relay[]>;
  /** Turns the addresses that Sentinel or the Cluster announces into the role's relays. */
  natMap(role: Role): Record<string, Address>;
  stop(): Promise<void>;
}

/** Starts the relays. */
export async function startNetwork(servers: Address[]): Promise<Network> {
  const start = () => Promise.all(servers.map((server) => startRelay(server)));
  const relays = { publisher: await start(), subscriber: await start() };
  return {
    relays,
    natMap: (role) =>
      Object.fromEntries(
        relays[role].map(({ host, port }, i) => [`${servers[i]!.host}:${servers[i]!.port}`, { host, port }]),
      ),
    async stop() {
      await Promise.all([...relays.publisher, ...relays.subscriber].map((relay) => relay.stop()));
    },
  };
}

/** The faults of every topology. `master` picks a server that takes writes. */
export function commonFaults(network: Network, master: (random: Random) => Promise<RedisServer>): Fault[] {
  const { publisher, subscriber } = network.relays;
  const both = [...publisher, ...subscriber];

  const cut = (name: string, relays: Relay[], times = 1): Fault => ({
    name,
    weight: 4,
    network: true,
    async inject(random) {
      for (let i = 0; i < times; i++) {
        // About as long as a reconnection takes, so that some cuts land in the middle of one.
        if (i > 0) await sleep(random.between(10, 150));
        for (const relay of relays) relay.cut();
      }
    },
  });
  const silence = (name: string, relays: Relay[], how: 'vanish' | 'dropReplies'): Fault => ({
    name,
    weight: 2,
    network: true,
    silent: true,
    async inject(random) {
      for (const relay of relays) relay[how]();
      await sleep(random.between(50, 500));
      for (const relay of relays) relay.heal();
    },
  });

  return [
    cut("cut the subscriber's connections", subscriber),
    cut("cut the publisher's connections", publisher),
    cut('cut all connections four times', both, 4),
    silence("the subscriber's packets vanish", subscriber, 'vanish'),
    silence("the publisher's packets vanish", publisher, 'vanish'),
    silence("the publisher's replies are lost", publisher, 'dropReplies'),
    {
      name: 'a master freezes for a moment',
      weight: 2,
      silent: true,
      async inject(random) {
        const server = await master(random);
        server.freeze();
        await sleep(random.between(50, 400));
        server.thaw();
      },
    },
  ];
}
