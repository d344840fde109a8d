import { LIBRARIES, owned } from '../redis/faults/rig';

const quiet = (client) => client.on('error', () => {});

/** How an application gives each client library its TLS options. The clients end with their test. */
export const TLS_CLIENTS = LIBRARIES.map(([name, Client]) => ({
  name: name.replace(' ', ''),
  toCluster: ({ seeds }, tls) => quiet(owned(new Client.Cluster(seeds, { redisOptions: { tls } }))),
  toSentinel: ({ name, sentinels }, tls) =>
    quiet(owned(new Client({ name, sentinels, tls, sentinelTLS: tls, enableTLSForSentinelMode: true }))),
}));
