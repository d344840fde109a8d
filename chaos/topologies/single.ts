import { setTimeout as sleep } from 'node:timers/promises';
import { startRedis } from '../../devkit/redis-server';
import type { Fault } from '../schedule';
import { commonFaults, startNetwork } from './network';
import type { Purpose, Topology } from './topology';
import { readOnlyReplica, UNWELL_ARGS, unwellFaults } from './unwell';

/** One server. For durable topics it syncs every write to disk. */
export async function single({ durable }: Purpose): Promise<Topology> {
  const server = await startRedis({
    args: [...UNWELL_ARGS, ...(durable ? ['--appendonly', 'yes', '--appendfsync', 'always'] : [])],
  });
  const network = await startNetwork([server]);
  const restart = (name: string, how: 'kill' | 'shutdown'): Fault => ({
    name,
    weight: 2,
    async inject(random) {
      await server[how]();
      await sleep(random.between(0, 400));
      await server.start();
    },
  });
  const killUnanswered: Fault = {
    name: 'kill the server while its replies are lost',
    weight: 1,
    silent: true,
    async inject(random) {
      const relay = network.relays.publisher[0]!;
      relay.dropReplies();
      await sleep(random.between(50, 300));
      await server.kill();
      relay.heal();
      await server.start();
    },
  };
  const restoreSnapshot: Fault = {
    name: 'the server restarts from an old snapshot',
    weight: 1,
    async inject(random) {
      await server.call('SAVE');
      await sleep(random.between(200, 500));
      await server.kill();
      await server.start();
    },
  };

  return {
    target(role) {
      const { host, port } = network.relays[role][0]!;
      return { connection: { host, port } };
    },
    servers: [server],
    network,
    faults: [
      ...commonFaults(network, async () => server),
      ...unwellFaults(network, async () => server, { durable }),
      readOnlyReplica(server),
      restart('kill the server', 'kill'),
      restart('restart the server', 'shutdown'),
      ...(durable ? [killUnanswered] : [restoreSnapshot]),
      {
        name: 'freeze the server',
        weight: 1,
        silent: true,
        async inject(random) {
          server.freeze();
          await sleep(random.between(800, 1500));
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
