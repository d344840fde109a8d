// Makes clients of node-redis from the options of ioredis, so that one description of a deployment serves both.

/** A major version of node-redis, and a version of the protocol. */
export interface NodeRedisVariant {
  version: 5 | 6;
  resp: 2 | 3;
}

interface Address {
  host: string;
  port: number;
}

// Each version takes long to load, so only the one that is asked for is loaded.
const libraryOf = ({ version }: NodeRedisVariant): any => require(version === 5 ? 'redis5' : 'redis');

/** Names a variant for a test or a report. */
export const nameOf = ({ version, resp }: NodeRedisVariant): string => `node-redis ${version}, RESP${resp}`;

/** A client of one server, or a Sentinel client if the options name `sentinels`. It isn't connected. */
export function nodeRedisClient(variant: NodeRedisVariant, options: any): any {
  const { sentinels, name, natMap, keyPrefix, sentinelUsername, sentinelPassword, sentinelTLS } = options;
  const common = { RESP: variant.resp, keyPrefix };
  if (!sentinels) return libraryOf(variant).createClient({ ...common, ...serverOptions(options) });
  return libraryOf(variant).createSentinel({
    ...common,
    name,
    sentinelRootNodes: sentinels.map(({ host, port }: Address) => ({ host, port })),
    nodeAddressMap: natMap,
    nodeClientOptions: serverOptions(options),
    sentinelClientOptions: serverOptions({
      username: sentinelUsername,
      password: sentinelPassword,
      tls: sentinelTLS,
    }),
  });
}

/** A Cluster client. It isn't connected. */
export function nodeRedisCluster(variant: NodeRedisVariant, seeds: Address[], options: any = {}): any {
  return libraryOf(variant).createCluster({
    RESP: variant.resp,
    keyPrefix: options.keyPrefix,
    rootNodes: seeds.map(({ host, port }) => ({ socket: { host, port } })),
    nodeAddressMap: options.natMap,
    defaults: serverOptions(options.redisOptions ?? {}),
  });
}

/** Ends a client of node-redis, whatever its state. */
export async function destroy(client: any): Promise<void> {
  client.on('error', () => {});
  if (client.isOpen) await client.destroy();
}

function serverOptions({
  host,
  port,
  tls,
  username,
  password,
  db,
  connectionName,
  retryStrategy,
}: any): object {
  const reconnectStrategy = retryStrategy && ((retries: number) => retryStrategy(retries + 1) ?? false);
  return {
    username,
    password,
    database: db,
    name: connectionName,
    socket: { ...(port && { host, port }), ...(tls && { tls: true, ...tls }), reconnectStrategy },
  };
}
