import type { RedisCluster } from './redis-cluster';
import type { RedisServer } from './redis-server';
import { until } from './until';

const TIMEOUT_MS = 30_000;
const KEYS_PER_MIGRATE = 100;

/** The master that serves `slot`, according to the first node that answers. */
export async function masterOf(cluster: RedisCluster, slot: number): Promise<RedisServer> {
  return ownerIn(
    await Promise.any(cluster.nodes.map((node) => node.call('CLUSTER', 'SLOTS'))),
    cluster,
    slot,
  );
}

/** Moves a slot and its keys to the master `to`, as `redis-cli --cluster reshard` does. */
export async function moveSlot(cluster: RedisCluster, slot: number, to: RedisServer): Promise<void> {
  const from = await masterOf(cluster, slot);
  if (from === to) return;
  const [fromId, toId] = await Promise.all([idOf(from), idOf(to)]);
  await to.call('CLUSTER', 'SETSLOT', slot, 'IMPORTING', fromId);
  await from.call('CLUSTER', 'SETSLOT', slot, 'MIGRATING', toId);
  for (;;) {
    const keys = await from.call<string[]>('CLUSTER', 'GETKEYSINSLOT', slot, KEYS_PER_MIGRATE);
    if (keys.length === 0) break;
    await from.call('MIGRATE', to.host, to.port, '', 0, 5_000, 'KEYS', ...keys);
  }
  await to.call('CLUSTER', 'SETSLOT', slot, 'NODE', toId);
  await from.call('CLUSTER', 'SETSLOT', slot, 'NODE', toId);
  await untilRunningNodes(cluster, `slot ${slot} to move`, async (node) => {
    return ownerIn(await node.call('CLUSTER', 'SLOTS'), cluster, slot) === to;
  });
}

/** Swaps a running master with its replica, waits until the nodes agree, and resolves the new master. */
export async function failover(cluster: RedisCluster, master: RedisServer): Promise<RedisServer> {
  const replica = await until(() => syncedReplicaOf(cluster, master), 'a replica in sync', TIMEOUT_MS);
  const replicaId = await idOf(replica);
  await replica.call('CLUSTER', 'FAILOVER');
  await untilRunningNodes(cluster, 'the replica to take over', async (node) => {
    const lines = (await node.call<string>('CLUSTER', 'NODES')).split('\n');
    return lines.some((line) => line.startsWith(replicaId) && /[ ,]master[ ,]/.test(line));
  });
  return replica;
}

async function syncedReplicaOf(cluster: RedisCluster, master: RedisServer) {
  for (const node of cluster.nodes) {
    const [role, , port, state] = await node.call('ROLE').catch(() => []);
    if (role === 'slave' && Number(port) === master.port && state === 'connected') return node;
  }
  return undefined;
}

const idOf = (node: RedisServer) => node.call<string>('CLUSTER', 'MYID');

function ownerIn(ranges: [number, number, [string, number]][], cluster: RedisCluster, slot: number) {
  const port = ranges.find(([first, last]) => first <= slot && slot <= last)?.[2][1];
  return cluster.nodes.find((node) => node.port === port)!;
}

async function untilRunningNodes(
  cluster: RedisCluster,
  what: string,
  holds: (node: RedisServer) => Promise<boolean>,
) {
  const unlessDown = (error: NodeJS.ErrnoException) => error.code === 'ECONNREFUSED' || Promise.reject(error);
  for (const node of cluster.nodes) await until(() => holds(node).catch(unlessDown), what, TIMEOUT_MS);
}
