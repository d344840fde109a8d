import { onTestFinished } from 'vitest';
import { destroy, nodeRedisClient, nodeRedisCluster, type NodeRedisVariant } from '../../devkit/node-redis';
import { LIBRARIES, owned } from '../redis/faults/rig';

const quiet = (client) => client.on('error', () => {});

function ownedNodeRedis(client) {
  onTestFinished(() => destroy(client));
  return client;
}

const IOREDIS = LIBRARIES.map(([name, Client]) => ({
  name: name.replace(' ', ''),
  toCluster: ({ seeds }, tls) => quiet(owned(new Client.Cluster(seeds, { redisOptions: { tls } }))),
  toSentinel: ({ name, sentinels }, tls, sentinelTLS = tls) =>
    quiet(owned(new Client({ name, sentinels, tls, sentinelTLS, enableTLSForSentinelMode: true }))),
}));

const VARIANTS: NodeRedisVariant[] = [
  { version: 5, resp: 2 },
  { version: 6, resp: 3 },
];

const NODE_REDIS = VARIANTS.map((variant) => ({
  name: `redis${variant.version}`,
  toCluster: ({ seeds }, tls) => ownedNodeRedis(nodeRedisCluster(variant, seeds, { redisOptions: { tls } })),
  toSentinel: ({ name, sentinels }, tls, sentinelTLS = tls) =>
    ownedNodeRedis(nodeRedisClient(variant, { name, sentinels, tls, sentinelTLS })),
}));

/** How an application gives each client library its TLS options. The clients end with their test. */
export const TLS_CLIENTS = [...IOREDIS, ...NODE_REDIS];
