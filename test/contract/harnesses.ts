import Redis from 'ioredis';
import RedisMock from 'ioredis-mock';
import Redis6 from 'ioredis6';
import Valkey from 'iovalkey';
import { masterOf } from '../../devkit/cluster-operations';
import { nameOf, nodeRedisClient, nodeRedisCluster, type NodeRedisVariant } from '../../devkit/node-redis';
import { startCluster } from '../../devkit/redis-cluster';
import { startSentinel } from '../../devkit/redis-sentinel';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { MemoryPubSub, RedisPubSub } from '../../src';
import type { Capabilities, Harness } from './harness';

const redis: Capabilities = { shared: true, wildcard: '*', globs: true, clients: true, durable: true };
const withoutPatterns: Capabilities = { shared: true, clients: true, durable: true };

/** Counts the channels and patterns that the given servers hold. */
export async function countSubscribed(nodes) {
  let count = 0;
  for (const node of nodes) {
    count += (await node.call('PUBSUB', 'CHANNELS')).length + (await node.call('PUBSUB', 'NUMPAT'));
  }
  return count;
}

async function countSharded(nodes) {
  let count = 0;
  for (const node of nodes) count += (await node.call('PUBSUB', 'SHARDCHANNELS')).length;
  return count;
}

/**
 * Makes each node's `call` keep one connection, because the contract polls the nodes in every test. Returns a
 * function that ends those connections and stops the deployment.
 */
function keepConnections(deployment: { stop(): Promise<void> }, nodes: RedisServer[]) {
  const clients = nodes.map((node) => {
    const client = new Redis({ host: node.host, port: node.port, disconnectTimeout: 0 });
    node.call = (command, ...args): Promise<any> => client.call(command, ...args);
    return client;
  });
  return () => {
    for (const client of clients) client.disconnect();
    return deployment.stop();
  };
}

const namesClients = (options) => 'publisher' in options || 'subscriber' in options;

/** One server. `connect` gives the options that lead an engine to it, unless the test brings clients. */
function singleServer(name: string, Client, connect, { sharded = false } = {}): Harness {
  return {
    name,
    can: sharded ? withoutPatterns : redis,
    async start() {
      const server = await startRedis();
      const stop = keepConnections(server, [server]);
      const client = (options?) => new Client({ host: server.host, port: server.port, ...options });
      return {
        client,
        engine: (options) =>
          new RedisPubSub({ sharded, ...(namesClients(options) ? {} : connect(client, server)), ...options }),
        publish: (channel, body) => server.call(sharded ? 'SPUBLISH' : 'PUBLISH', channel, body),
        subscribed: () => (sharded ? countSharded : countSubscribed)([server]),
        stop,
      };
    },
  };
}

function cluster(name: string, Client, connect, { sharded = false } = {}): Harness {
  return {
    name,
    can: sharded ? withoutPatterns : redis,
    async start() {
      const servers = await startCluster({ masters: 3, replicas: 0 });
      const stop = keepConnections(servers, servers.nodes);
      const client = (options?) => new Client.Cluster(servers.seeds, options);
      return {
        client,
        engine: (options) =>
          new RedisPubSub({ sharded, ...(namesClients(options) ? {} : connect(client)), ...options }),
        async publish(channel, body) {
          if (!sharded) return servers.nodes[0].call('PUBLISH', channel, body);
          const owner = await masterOf(servers, await servers.nodes[0].call('CLUSTER', 'KEYSLOT', channel));
          return owner.call('SPUBLISH', channel, body);
        },
        subscribed: () => (sharded ? countSharded : countSubscribed)(servers.nodes),
        stop,
      };
    },
  };
}

function sentinel(name: string, Client, connect): Harness {
  return {
    name,
    can: redis,
    async start() {
      // The timeout is long, so that a busy machine doesn't cause a failover.
      const servers = await startSentinel({ downAfter: 30_000 });
      const connection = { sentinels: servers.sentinels, name: servers.name };
      const primary = await servers.primary();
      const stop = keepConnections(servers, [primary]);
      const client = (options?) => new Client({ ...connection, ...options });
      const sentinelsOwn = () => primary.call('PUBSUB', 'CHANNELS', '__sentinel__:hello');
      return {
        client,
        engine: (options) =>
          new RedisPubSub({ ...(namesClients(options) ? {} : connect(client, connection)), ...options }),
        publish: (channel, body) => primary.call('PUBLISH', channel, body),
        subscribed: async () => (await countSubscribed([primary])) - (await sentinelsOwn()).length,
        stop,
      };
    },
  };
}

const byUrl = (_, { url }) => ({ connection: url });
// The clients connect lazily, so that a constructor that refuses its options leaves no connection behind.
const twoClients = (client) => ({
  publisher: client({ lazyConnect: true }),
  subscriber: client({ lazyConnect: true }),
});
const oneClient = (client) => {
  const both = client({ lazyConnect: true });
  return { publisher: both, subscriber: both };
};

export const ioredis5 = singleServer('one server, ioredis 5', Redis, byUrl);
export const ioredis6 = singleServer('one server, ioredis 6', Redis6, twoClients);
export const iovalkey = singleServer('one server, iovalkey', Valkey, twoClients);
export const ioredis5Cluster = cluster('Cluster, ioredis 5', Redis, oneClient);
export const ioredis6Cluster = cluster('Cluster, ioredis 6', Redis6, twoClients);
export const ioredis5Sentinel = sentinel('Sentinel, ioredis 5', Redis, (_, connection) => ({ connection }));
export const ioredis6Sentinel = sentinel('Sentinel, ioredis 6', Redis6, twoClients);

const SHARDED = { sharded: true };
export const ioredis5Sharded = singleServer('one server, sharded, ioredis 5', Redis, byUrl, SHARDED);
export const ioredis6Sharded = singleServer('one server, sharded, ioredis 6', Redis6, twoClients, SHARDED);
export const ioredis5ShardedCluster = cluster('Cluster, sharded, ioredis 5', Redis, twoClients, SHARDED);
export const ioredis6ShardedCluster = cluster('Cluster, sharded, ioredis 6', Redis6, oneClient, SHARDED);

/** A topology on node-redis. Each engine gets one client, which is never connected. */
export function nodeRedis(
  topology: 'one server' | 'Sentinel' | 'Cluster',
  variant: NodeRedisVariant,
  { sharded = false } = {},
): Harness {
  function Client(options) {
    return nodeRedisClient(variant, options);
  }
  Client.Cluster = function (seeds, options) {
    return nodeRedisCluster(variant, seeds, options);
  };
  const name = `${topology}, ${sharded ? 'sharded, ' : ''}${nameOf(variant)}`;
  const create = { 'one server': singleServer, Sentinel: sentinel, Cluster: cluster }[topology];
  const harness = create(name, Client, (client) => ({ publisher: client() }), { sharded });
  return { ...harness, can: { ...harness.can, nodeRedis: true } };
}

export const memory: Harness = {
  name: 'MemoryPubSub',
  can: { shared: false, wildcard: '*', globs: true, durable: true },
  start: async () => ({ engine: (options) => new MemoryPubSub(options), stop: async () => {} }),
};

export const ioredisMock: Harness = {
  name: 'ioredis-mock',
  can: { shared: true, wildcard: '*' },
  start: async () => ({
    engine: (options) =>
      new RedisPubSub({ publisher: new RedisMock(), subscriber: new RedisMock(), ...options }),
    stop: async () => {},
  }),
};
