import { Redis } from 'ioredis';
import { startSentinel } from '../../test/support/redis-sentinel';
import { until } from '../../test/support/until';
import { commonFaults, startNetwork } from './network';
import type { Address, Topology } from './topology';

const FAILOVER_TIMEOUT_MS = 40_000;

/** A primary, a replica and three Sentinels. */
export async function sentinel(): Promise<Topology> {
  const group = await startSentinel({ sentinels: 3, downAfter: 1000 });
  await Promise.all(group.sentinels.map(hurry));
  const network = await startNetwork(group.nodes);

  async function replacePrimary(how: 'kill' | 'freeze') {
    await group.settled();
    const old = await group.primary();
    await old[how]();
    await until(async () => (await group.primary()) !== old, 'a new primary', FAILOVER_TIMEOUT_MS);
    return async () => {
      if (how === 'kill') await old.start();
      else old.thaw();
      await group.settled();
    };
  }

  return {
    target: (role) => ({
      connection: { name: group.name, sentinels: group.sentinels, natMap: network.natMap(role) },
    }),
    servers: group.nodes,
    network,
    faults: [
      ...commonFaults(network, () => group.primary()),
      { name: 'kill the primary', weight: 1, lossy: true, inject: () => replacePrimary('kill') },
      {
        name: 'freeze the primary',
        weight: 1,
        silent: true,
        lossy: true,
        inject: () => replacePrimary('freeze'),
      },
      {
        name: 'fail over on request',
        weight: 1,
        lossy: true,
        async inject() {
          await group.failover();
          return () => group.settled();
        },
      },
    ],
    async stop() {
      await network.stop();
      await group.stop();
    },
  };
}

/** Makes a Sentinel demote a former primary after two seconds, where it would take ten or more. */
async function hurry({ host, port }: Address): Promise<void> {
  const client = new Redis({ host, port, enableReadyCheck: false, retryStrategy: null });
  try {
    await client.call('SENTINEL', 'DEBUG', 'INFO-PERIOD', 500, 'PUBLISH-PERIOD', 500);
  } finally {
    client.disconnect();
  }
}
