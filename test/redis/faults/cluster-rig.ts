import { afterAll, beforeAll } from 'vitest';
import { nodeRedisCluster } from '../../../devkit/node-redis';
import { type ClusterOptions, type RedisCluster, startCluster } from '../../../devkit/redis-cluster';
import { connecting, LIBRARIES, NODE_REDIS, owned, started, watched } from './rig';

/** Topics whose slots lie on the first, second and third master of a new Cluster. */
export const TOPICS = ['{b}', '{c}', '{a}'];

/** The slot of the first of them. */
export const FIRST_SLOT = 3300;

/** Options for a Cluster that replaces a master soon after it falls silent. */
export const QUICK_FAILOVER = { replicas: 1, args: ['--cluster-node-timeout', '1000'] };

/** An engine on each version of ioredis. `name` is its prefix, and the name of its connections. */
export function ioredisEnginesOn({ seeds }: RedisCluster, options: object = {}) {
  return LIBRARIES.map(([library, Client]) => {
    const name = library.replace(' ', '');
    const client = owned(new Client.Cluster(seeds, { redisOptions: { connectionName: name } }));
    return { ...watched({ publisher: client, subscriber: client, prefix: name, ...options }), name };
  });
}

/** The same, followed by the engines on node-redis. */
export function enginesOn(cluster: RedisCluster, options: object = {}) {
  const others = NODE_REDIS.map((variant) => {
    const name = `node-redis${variant.version}-resp${variant.resp}`;
    const publisher = connecting(
      nodeRedisCluster(variant, cluster.seeds, { redisOptions: { connectionName: name } }),
    );
    return { ...watched({ publisher, prefix: name, ...options }), name };
  });
  return [...ioredisEnginesOn(cluster, options), ...others];
}

/**
 * Starts Clusters for the enclosing suite, and gives a function that hands each to one test. They start together,
 * because a new Cluster spends two seconds waiting before it serves.
 */
export function useClusters(count: number, options?: ClusterOptions) {
  const spare: Promise<RedisCluster>[] = [];
  beforeAll(() => {
    while (spare.length < count) spare.push(startCluster(options));
  });
  afterAll(() => Promise.all(spare.map(async (cluster) => (await cluster).stop())));
  return () => started(spare.pop() ?? startCluster(options));
}
