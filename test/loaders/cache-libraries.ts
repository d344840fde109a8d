import { Cluster, Redis } from 'ioredis';
import * as redis6 from 'redis';
import * as redis5 from 'redis5';
import { onTestFinished } from 'vitest';
import { until } from '../../devkit/until';

const addressOf = ({ host, port }) => ({ host, port });

/** Makes clients of one version of node-redis. They aren't connected, and have no `error` listener. */
export function nodeRedis(version: 5 | 6, RESP: 2 | 3) {
  const library: any = version === 5 ? redis5 : redis6;
  return {
    single: (server, { db, ...options }: any = {}) =>
      library.createClient({ RESP, socket: addressOf(server), database: db, ...options }),
    cluster: ({ seeds }, { keyPrefix, ...defaults }: any = {}) =>
      library.createCluster({
        RESP,
        rootNodes: seeds.map((seed) => ({ socket: addressOf(seed) })),
        defaults,
        keyPrefix,
      }),
    sentinel: ({ name, sentinels }, options = {}) =>
      library.createSentinel({ RESP, name, sentinelRootNodes: sentinels.map(addressOf), ...options }),
  };
}

/** Ends a client of node-redis. Version 5 throws if it isn't open. */
export async function destroy(client) {
  if (client.isOpen) await client.destroy();
}

/** Makes clients that have started to connect and that end with the test. `ready` waits for the connection. */
function ofNodeRedis(version, RESP) {
  const create = nodeRedis(version, RESP);
  const connections = new WeakMap();
  const opening = (kind) => (servers, options?) => {
    const client = create[kind](servers, options);
    const connection = client.connect();
    connection.catch(() => {});
    connections.set(client, connection);
    onTestFinished(() => destroy(client));
    return client;
  };
  return {
    single: opening('single'),
    cluster: opening('cluster'),
    sentinel: opening('sentinel'),
    ready: (client) => connections.get(client),
    close: destroy,
  };
}

function ownedByTest(client) {
  onTestFinished(() => client.disconnect());
  return client.on('error', () => {});
}

/** The client libraries, each with the same means to make a client. */
export const LIBRARIES = {
  ioredis: {
    single: (server, options?) => ownedByTest(new Redis({ ...addressOf(server), ...options })),
    cluster: ({ seeds }, redisOptions?) => ownedByTest(new Cluster(seeds, { redisOptions })),
    sentinel: ({ name, sentinels }) => ownedByTest(new Redis({ name, sentinels })),
    ready: async (client) => (await until(() => client.status === 'ready'), client),
    close: (client) => client.disconnect(),
  },
  'node-redis 5': ofNodeRedis(5, 2),
  'node-redis 6': ofNodeRedis(6, 3),
};

/**
 * CI runs the tests of faults on ioredis and on one version of node-redis, because the cache drives both versions in
 * the same way. `ALL_CLIENTS=1` adds the other.
 */
export const librariesWith = (version: 5 | 6) =>
  Object.entries(LIBRARIES).filter(
    ([name]) => process.env.ALL_CLIENTS || name === 'ioredis' || name.endsWith(`${version}`),
  );
