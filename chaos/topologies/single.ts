import { setTimeout as sleep } from 'node:timers/promises';
import { startRedis } from '../../test/support/redis-server';
import type { Fault } from '../schedule';
import { commonFaults, startNetwork } from './network';
import type { Topology } from './topology';

/** One server. */
export async function single(): Promise<Topology> {
  const server = await startRedis();
  const network = await startNetwork([server]);
  const restart = (name: string, how: 'kill' | 'shutdown'): Fault => ({
    name,
    weight: 2,
    async inject(random) {
      await server[how]();
      await sleep(random.between(0, 1000));
      await server.start();
    },
  });

  return {
    target(role) {
      const { host, port } = network.relays[role][0]!;
      return { connection: { host, port } };
    },
    faults: [
      ...commonFaults(network, async () => server),
      restart('kill the server', 'kill'),
      restart('restart the server', 'shutdown'),
      {
        name: 'freeze the server',
        weight: 1,
        silent: true,
        async inject(random) {
          server.freeze();
          await sleep(random.between(800, 2500));
          server.thaw();
        },
      },
    ],
    async stop() {
      await network.stop();
      await server.stop();
    },
  };
}
