import { randomUUID } from 'node:crypto';
import { until } from '../../devkit/until';
import { redisCache } from '../../src/loaders';
import { deferred } from '../../src/util/promises';
import { rulesOf } from '../support/acl';

export const EVERYONE = { scope: null };

/**
 * Creates a uniquely named cache in front of a data source. Each value carries the number of the fetch that read it.
 */
export function rig(client, options = {}) {
  const errors: (Error & { code?: string })[] = [];
  const calls: unknown[][] = [];
  const settings = {
    client,
    name: randomUUID(),
    ttl: 60_000,
    tags: (key) => `user/${String(key)}/posts`,
    onError: (error) => errors.push(error),
    ...options,
  };
  const cache = redisCache(settings);
  const batch = (keys) => {
    calls.push([...keys]);
    return keys.map(() => calls.length);
  };

  /** Resolves when the load has read its values, which it keeps until `finish`. */
  async function slowLoad(keys) {
    const unblocked = deferred();
    let values;
    const result = cache.wrap(async (missing) => {
      values = batch(missing);
      await unblocked.promise;
      return values;
    }, EVERYONE)(keys);
    await until(() => values);
    return { finish: () => (unblocked.resolve(), result) };
  }

  return { cache, batch, load: cache.wrap(batch, EVERYONE), slowLoad, calls, errors, name: settings.name };
}

/** The keys of the cache with this name, on all servers. */
export async function keysOf(nodes, name) {
  const lists = await Promise.all(
    nodes.map(async (node) => (await node.call('KEYS', `*${name}*`)).map((key) => ({ node, key }))),
  );
  return lists.flat();
}

/** Makes a cache's entries and tags `ms` older on Redis's clock, by shortening their lives. */
export async function age(nodes, name, ms) {
  const script = "redis.call('PEXPIRE', KEYS[1], redis.call('PTTL', KEYS[1]) - ARGV[1])";
  for (const { node, key } of await keysOf(nodes, name)) await node.call('EVAL', script, 1, key, ms);
}

/** How often each command has run since CONFIG RESETSTAT, without the test's own. */
export async function commandsOf(nodes) {
  const counts: Record<string, number> = {};
  for (const node of nodes) {
    for (const [, name, calls] of (await node.call('INFO', 'commandstats')).matchAll(/_(\S+):calls=(\d+)/g)) {
      if (!/^(config|info|hello|cluster|client|ping)/.test(name)) counts[name] = (counts[name] ?? 0) + +calls;
    }
  }
  return counts;
}

/** The rules that the manual gives for the user `cache`. */
export function documentedAcl() {
  return ['on', '>password', ...rulesOf('`redisCache`')];
}
