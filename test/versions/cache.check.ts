// Runs in every cell. It has no Cluster that pipelines, where older ioredis sends scripts to the wrong node.
import { Cluster, Redis } from 'ioredis';
import { startCluster } from '../../devkit/redis-cluster';
import { startRedis } from '../../devkit/redis-server';
import { cacheContract } from '../loaders/cache-contract';

cacheContract('one server', async () => {
  const server = await startRedis();
  const client = new Redis(server.port, server.host);
  return { nodes: [server], client, close: () => (client.disconnect(), server.stop()) };
});

cacheContract('a Cluster', async () => {
  const cluster = await startCluster();
  const client = new Cluster(cluster.seeds);
  return { nodes: cluster.nodes, client, close: () => (client.disconnect(), cluster.stop()) };
});
