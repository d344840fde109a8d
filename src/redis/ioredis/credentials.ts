// ioredis reads its credentials from `client.options` each time that it connects, and applications renew a token by
// assigning to them. A duplicate has options of its own, which would keep the expired token.
import type { IoredisClient, IoredisCluster } from './client';
import { isIoredis } from './internals';

/** Each option that proves who a client is, and the option that does so to its sentinels. */
const CREDENTIALS = { username: 'sentinelUsername', password: 'sentinelPassword', tls: 'sentinelTLS' };

/** Duplicates a client. Each connection of the copy uses the credentials that the original has at that time. */
export function copyOf(original: IoredisClient, overrides?: object): IoredisClient {
  const copy = overrides ? original.duplicate(overrides) : original.duplicate();
  for (const name of Object.entries(CREDENTIALS).flat()) follow(copy, name, original, name);
  return copy;
}

/** Duplicates a client in order to reach one of its sentinels, with the credentials that it has for them. */
export function copyForSentinel(original: IoredisClient, overrides: object): IoredisClient {
  const pairs = Object.entries(CREDENTIALS);
  const present = Object.fromEntries(pairs.map(([name, source]) => [name, optionsOf(original)[source]]));
  const copy = original.duplicate({ ...overrides, ...present });
  for (const [name, source] of pairs) follow(copy, name, original, source);
  return copy;
}

/**
 * Returns a function that passes what has been renewed in a Cluster's `redisOptions` on to its clients for the nodes.
 * The Cluster does that only when it replaces a client, and until then its own refresh of the slots would be refused.
 */
export function credentialRenewer(cluster: IoredisCluster): (nodes: IoredisClient[]) => void {
  const read = (): Record<string, unknown> => ({ ...cluster.options.redisOptions });
  let known = read();
  return (nodes) => {
    const present = read();
    for (const name of Object.keys(CREDENTIALS)) {
      if (present[name] !== known[name]) for (const node of nodes) optionsOf(node)[name] = present[name];
    }
    known = present;
  };
}

/** Makes an option of the copy read one of the original, until the application assigns to the copy's. */
function follow(copy: IoredisClient, name: string, original: IoredisClient, source: string): void {
  if (!isIoredis(copy) || copy.options === original.options) return;
  const options = optionsOf(copy);
  Object.defineProperty(options, name, {
    configurable: true,
    enumerable: true,
    get: () => optionsOf(original)[source],
    set(value: unknown) {
      Object.defineProperty(options, name, { value, writable: true });
    },
  });
}

function optionsOf(client: IoredisClient): Record<string, unknown> {
  return (client.options ?? {}) as Record<string, unknown>;
}
