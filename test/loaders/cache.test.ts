import { Cluster, Redis } from 'ioredis';
import { Cluster as Cluster6, Redis as Redis6 } from 'ioredis6';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { startCluster } from '../../devkit/redis-cluster';
import { startRedis } from '../../devkit/redis-server';
import { RedisPubSub } from '../../src';
import { cacheContract } from './cache-contract';
import { nodeRedisCacheContract } from './cache-node-redis-contract';
import { EVERYONE, rig } from './cache-rig';

let server, cluster;
beforeAll(async () => void ([server, cluster] = await Promise.all([startRedis(), startCluster()])));
afterAll(() => Promise.all([server?.stop(), cluster?.stop()]));

const on = (nodes, client) => ({ nodes, client, close: () => client.disconnect() });
const single = (Client, options?) => () => on([server], new Client(server.port, server.host, options));
const clustered = (Client, options?) => () => on(cluster.nodes, new Client(cluster.seeds, options));

cacheContract('ioredis 5', single(Redis));
cacheContract('ioredis 6', single(Redis6));
cacheContract('a client with keyPrefix', single(Redis, { keyPrefix: 'app:' }), 'app:');
cacheContract('a Cluster of ioredis 5', clustered(Cluster));
cacheContract('a Cluster of ioredis 6 with keyPrefix', clustered(Cluster6, { keyPrefix: 'app:' }), 'app:');
cacheContract('a Cluster that pipelines', clustered(Cluster, { enableAutoPipelining: true }));
cacheContract("an engine's publisher", () => {
  const pubsub = new RedisPubSub({ connection: { host: server.host, port: server.port } });
  return { nodes: [server], client: pubsub.getPublisher(), close: () => pubsub.close() };
});

it('waits for a Cluster without an offline queue to connect', async () => {
  const client = new Cluster(cluster.seeds, { enableOfflineQueue: false });
  onTestFinished(() => client.disconnect());
  await expect(rig(client).cache.delete(1, EVERYONE)).resolves.toBeUndefined();
});

nodeRedisCacheContract('single', 6, 3);
nodeRedisCacheContract('sentinel', 5, 2);
