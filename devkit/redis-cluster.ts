import { type RedisOptions, type RedisServer, startRedis } from './redis-server';
import { until } from './until';

const SLOTS = 16_384;
const FORM_TIMEOUT_MS = 30_000;

/** A Redis Cluster that only the caller uses. */
export interface RedisCluster {
  /** The masters in slot order, then the replicas: replica `i` follows master `i % masters`. */
  nodes: RedisServer[];
  seeds: { host: string; port: number }[];
  stop(): Promise<void>;
}

/** Options of `startCluster`. `args`, `binary` and `tls` apply to every node. */
export interface ClusterOptions extends RedisOptions {
  masters?: number;
  /** Replicas of each master. */
  replicas?: number;
}

/** Starts a Cluster and waits until every node knows every other's role, and replicas are in sync. */
export async function startCluster(options: ClusterOptions = {}): Promise<RedisCluster> {
  const { masters = 3, replicas = 0, binary, tls } = options;
  const args = ['--cluster-enabled', 'yes', '--cluster-node-timeout', '5000', ...(options.args ?? [])];
  const results = await Promise.allSettled(
    Array.from({ length: masters * (1 + replicas) }, () => startRedis({ args, binary, tls })),
  );
  const nodes = results.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
  const stop = async () => {
    await Promise.all(nodes.map((node) => node.stop()));
  };
  try {
    for (const result of results) if (result.status === 'rejected') throw result.reason;
    await form(nodes, masters);
  } catch (error) {
    await stop();
    throw error;
  }
  return { nodes, seeds: nodes.map(({ host, port }) => ({ host, port })), stop };
}

async function form(nodes: RedisServer[], masters: number) {
  const replicas = nodes.slice(masters);
  const firstSlot = (master: number) => Math.round((master * SLOTS) / masters);

  for (const [i, node] of nodes.entries()) {
    // Distinct epochs spare the nodes a round of resolving collisions.
    await node.call('CLUSTER', 'SET-CONFIG-EPOCH', i + 1);
    if (i >= masters) continue;
    // Redis 6.2 has no ADDSLOTSRANGE.
    const slots = Array.from({ length: firstSlot(i + 1) - firstSlot(i) }, (_, n) => firstSlot(i) + n);
    await node.call('CLUSTER', 'ADDSLOTS', ...slots);
  }
  // Introducing every pair is quicker than waiting for gossip.
  for (const [i, node] of nodes.entries()) {
    for (const other of nodes.slice(i + 1)) await node.call('CLUSTER', 'MEET', other.host, other.port);
  }
  await untilAll(nodes, 'the nodes to meet', async (node) => (await peersOf(node)).length === nodes.length);

  for (const [i, replica] of replicas.entries()) {
    await replica.call('CLUSTER', 'REPLICATE', await nodes[i % masters]!.call<string>('CLUSTER', 'MYID'));
  }
  await untilAll(replicas, 'the replicas to sync', async (node) =>
    (await node.call<string>('INFO', 'replication')).includes('master_link_status:up'),
  );
  await untilAll(nodes, 'the nodes to agree on roles', async (node) => {
    return (await peersOf(node)).filter((line) => /[ ,]slave[ ,]/.test(line)).length === replicas.length;
  });
  await untilAll(nodes, 'cluster_state:ok', async (node) =>
    (await node.call<string>('CLUSTER', 'INFO')).includes('cluster_state:ok'),
  );
}

async function peersOf(node: RedisServer): Promise<string[]> {
  const lines = (await node.call<string>('CLUSTER', 'NODES')).split('\n');
  return lines.filter((line) => line.includes(' connected') && !line.includes('handshake'));
}

async function untilAll(nodes: RedisServer[], what: string, holds: (node: RedisServer) => Promise<boolean>) {
  for (const node of nodes) await until(() => holds(node), what, FORM_TIMEOUT_MS);
}
