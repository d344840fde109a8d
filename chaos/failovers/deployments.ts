import { startCluster } from '../../devkit/redis-cluster';
import { startSentinel } from '../../devkit/redis-sentinel';
import type { RedisServer } from '../../devkit/redis-server';
import { until } from '../../devkit/until';

const TIMEOUT_MS = 60_000;

/** A primary and its one replica, in either order, and a topic that they store. */
export interface Shard {
  nodes: RedisServer[];
  topic: string;
}

/** Servers that replace a dead primary by themselves, and soon. */
export interface Deployment {
  shards: Shard[];
  /** How a client finds the servers. */
  address:
    | { seeds: { host: string; port: number }[] }
    | { sentinels: { host: string; port: number }[]; name: string };
  /** Restarts a dead primary, empty, once `successor` has replaced it. */
  rejoin(dead: RedisServer, successor: RedisServer): Promise<void>;
  stop(): Promise<void>;
}

async function sentinel(): Promise<Deployment> {
  const group = await startSentinel({ downAfter: 500 });
  const { nodes, sentinels, name } = group;
  return {
    shards: [{ nodes, topic: 'orders' }],
    address: { sentinels, name },
    async rejoin(dead, successor) {
      await until(async () => (await group.primary()) === successor, 'Sentinel to switch', TIMEOUT_MS);
      await dead.start();
      // Sentinel would do this too, but only after eight seconds.
      await dead.call('REPLICAOF', successor.host, successor.port);
      const seesReplica = async () => {
        const [fields] = await group.watchers[0]!.call<string[][]>('SENTINEL', 'REPLICAS', name);
        return fields?.[fields.indexOf('flags') + 1] === 'slave';
      };
      await until(seesReplica, 'Sentinel to see the replica', TIMEOUT_MS);
    },
    stop: () => group.stop(),
  };
}

async function cluster(): Promise<Deployment> {
  const args = ['--cluster-node-timeout', '1000', '--cluster-replica-validity-factor', '0'];
  const servers = await startCluster({
    replicas: 1,
    args: [...args, '--cluster-allow-replica-migration', 'no'],
  });
  const { nodes, seeds } = servers;
  return {
    // The slots of these topics lie on the first, second and third master.
    shards: ['{b}', '{c}', '{a}'].map((topic, index) => ({
      topic,
      nodes: [nodes[index]!, nodes[index + 3]!],
    })),
    address: { seeds },
    rejoin: (dead) => dead.start(),
    stop: () => servers.stop(),
  };
}

/** Starts each kind of deployment. */
export const DEPLOYMENTS = { sentinel, cluster };

/** Waits until one node of the shard is the primary and the other is in sync with it. */
export function settled({ nodes }: Shard): Promise<{ primary: RedisServer; replica: RedisServer }> {
  const roles = async () => {
    const replies = await Promise.all(nodes.map((node) => node.call<unknown[]>('ROLE').catch(() => [])));
    const primary = nodes[replies.findIndex(([role]) => role === 'master')];
    const replica = nodes[replies.findIndex((reply) => reply[3] === 'connected')];
    return primary && replica && { primary, replica };
  };
  return until(roles, 'a primary with a replica in sync', TIMEOUT_MS);
}

/** Waits until a replica has been promoted. */
export async function promoted(node: RedisServer): Promise<void> {
  const isPrimary = async () => (await node.call<unknown[]>('ROLE').catch(() => []))[0] === 'master';
  await until(isPrimary, 'the replica to be promoted', TIMEOUT_MS);
}
