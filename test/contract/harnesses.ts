import Redis from 'ioredis';
import RedisMock from 'ioredis-mock';
import Redis6 from 'ioredis6';
import Valkey from 'iovalkey';
import { MemoryPubSub, RedisPubSub } from '../../src';
import { startCluster } from '../support/redis-cluster';
import { startRedis } from '../support/redis-server';
import type { Capabilities, Harness } from './harness';

const redis: Capabilities = { shared: true, wildcard: '*', globs: true, clients: true };

/** Counts the channels and patterns that the given servers hold. */
export async function countSubscribed(nodes) {
  let count = 0;
  for (const node of nodes) {
    count += (await node.call('PUBSUB', 'CHANNELS')).length + (await node.call('PUBSUB', 'NUMPAT'));
  }
  return count;
}

const namesClients = (options) => 'publisher' in options || 'subscriber' in options;

/** One server. `connect` gives the options that lead an engine to it, unless the test brings clients. */
function singleServer(name: string, Client, connect): Harness {
  return {
    name,
    can: redis,
    async start() {
      const server = await startRedis();
      const client = (options?) => new Client({ host: server.host, port: server.port, ...options });
      return {
        client,
        engine: (options) =>
          new RedisPubSub({ ...(namesClients(options) ? {} : connect(client, server)), ...options }),
        publish: (channel, body) => server.call('PUBLISH', channel, body),
        subscribed: () => countSubscribed([server]),
        stop: () => server.stop(),
      };
    },
  };
}

function cluster(name: string, Client, connect): Harness {
  return {
    name,
    can: redis,
    async start() {
      const servers = await startCluster({ masters: 3, replicas: 0 });
      const client = (options?) => new Client.Cluster(servers.seeds, options);
      return {
        client,
        engine: (options) =>
          new RedisPubSub({ ...(namesClients(options) ? {} : connect(client)), ...options }),
        publish: (channel, body) => servers.nodes[0].call('PUBLISH', channel, body),
        subscribed: () => countSubscribed(servers.nodes),
        stop: () => servers.stop(),
      };
    },
  };
}

// Lazy, so that a constructor that refuses its options leaves no connection behind.
const twoClients = (client) => ({
  publisher: client({ lazyConnect: true }),
  subscriber: client({ lazyConnect: true }),
});
const oneClient = (client) => {
  const both = client({ lazyConnect: true });
  return { publisher: both, subscriber: both };
};

export const ioredis5 = singleServer('one server, ioredis 5', Redis, (_, { url }) => ({ connection: url }));
export const ioredis6 = singleServer('one server, ioredis 6', Redis6, twoClients);
export const iovalkey = singleServer('one server, iovalkey', Valkey, twoClients);
export const ioredis5Cluster = cluster('Cluster, ioredis 5', Redis, oneClient);
export const ioredis6Cluster = cluster('Cluster, ioredis 6', Redis6, twoClients);

export const memory: Harness = {
  name: 'MemoryPubSub',
  can: { shared: false, wildcard: '*', globs: true },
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
