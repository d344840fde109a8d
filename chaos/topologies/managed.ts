import { setTimeout as sleep } from 'node:timers/promises';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { HEARTBEAT_MS } from '../workload';
import { commonFaults, startNetwork } from './network';
import type { Purpose, Topology } from './topology';
import { UNWELL_ARGS, unwellFaults } from './unwell';

const SYNC_TIMEOUT_MS = 40_000;

/**
 * A primary and its replica behind one address that never changes, as a managed service has them. The relays stand in
 * for the name: new connections go to the present primary, and open ones stay where they are.
 */
export async function managed(purpose: Purpose): Promise<Topology> {
  const servers = [await startRedis({ args: UNWELL_ARGS }), await startRedis({ args: UNWELL_ARGS })];
  let [primary, replica] = servers as [RedisServer, RedisServer];
  const network = await startNetwork([primary]);
  const { publisher, subscriber } = network.relays;

  const follow = () => replica.call('REPLICAOF', primary.host, primary.port);
  const isInSync = async () =>
    (await replica.call<string>('INFO', 'replication')).includes('master_link_status:up');
  const settled = () => until(isInSync, 'the replica to sync', SYNC_TIMEOUT_MS);
  async function promote(): Promise<void> {
    [primary, replica] = [replica, primary];
    await primary.call('REPLICAOF', 'NO', 'ONE');
    for (const relay of [...publisher, ...subscriber]) relay.retarget(primary);
  }
  await follow();
  await settled();

  return {
    target(role) {
      const { host, port } = network.relays[role][0]!;
      return { connection: { host, port } };
    },
    servers,
    network,
    settled,
    faults: [
      ...commonFaults(network, async () => primary),
      ...unwellFaults(network, async () => primary, purpose),
      {
        name: 'the primary is demoted behind its name, and keeps its clients',
        weight: 3,
        silent: true,
        lossy: true,
        promotes: true,
        twoPrimaries: true,
        async inject(random) {
          await settled();
          await promote();
          await follow();
          // Once the subscriber is on the new primary, what is published on the old one reaches nobody.
          if (random.between(0, 2) > 0) for (const relay of subscriber) relay.cut();
          // Messages can flow through the demoted server, so the burst must last until the clients have had to leave.
          return () => Promise.all([settled(), sleep(2 * HEARTBEAT_MS)]);
        },
      },
      {
        name: 'the primary dies, and its name moves to the replica',
        weight: 2,
        lossy: true,
        promotes: true,
        async inject(random) {
          await settled();
          await primary.kill();
          await sleep(random.between(0, 300));
          await promote();
          return async () => {
            await replica.start();
            await follow();
            await settled();
          };
        },
      },
    ],
    async stop() {
      await network.stop();
      await Promise.all(servers.map((server) => server.stop()));
    },
  };
}
