import { Cluster } from 'ioredis';
import { startCluster } from '../../devkit/redis-cluster';
import { fromRedisPubSub, on, type Open } from '../engines';
import type { Address, Row } from '../harness/row';
import { spread } from '../workloads/spread';

const clients = (seeds: Address[]) => ({ publisher: new Cluster(seeds), subscriber: new Cluster(seeds) });

const ours =
  (sharded: boolean): Open<Address[]> =>
  async (seeds) => {
    const { RedisPubSub, withFilter } = await import('graphql-redis-pubsub');
    return fromRedisPubSub(new RedisPubSub({ ...clients(seeds), sharded }), withFilter);
  };

const incumbent: Open<Address[]> = async (seeds) => {
  const { RedisPubSub } = await import('graphql-redis-subscriptions');
  const { withFilter } = await import('graphql-subscriptions');
  return fromRedisPubSub(new RedisPubSub(clients(seeds)), withFilter);
};

/** Compares classic channels, whose messages reach every node of a Cluster, with sharded ones, which use one. */
export const clusterRows = [3, 6].map((masters): Row<Address[]> => ({
  name: `cluster-${masters}`,
  title: `Cluster of ${masters} shards, 60 topics, 100 publishes in flight; ours is sharded`,
  unit: 'publishes/s',
  contenders: {
    ours: on(ours(true), spread),
    'ours, classic': on(ours(false), spread),
    incumbent: on(incumbent, spread),
  },
  async start() {
    const cluster = await startCluster({ masters });
    return { servers: cluster.seeds, stop: () => cluster.stop() };
  },
}));
