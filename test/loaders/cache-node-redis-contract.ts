import { afterAll, beforeAll, describe } from 'vitest';
import { startCluster } from '../../devkit/redis-cluster';
import { startSentinel } from '../../devkit/redis-sentinel';
import { startRedis } from '../../devkit/redis-server';
import { cacheContract } from './cache-contract';
import { destroy, nodeRedis } from './cache-libraries';

const START = { single: startRedis, cluster: startCluster, sentinel: startSentinel };

/** Runs the cache's contract on one kind of node-redis client, with servers of its own. */
export function nodeRedisCacheContract(kind: keyof typeof START, version: 5 | 6, RESP: 2 | 3) {
  describe(`node-redis ${version}`, () => {
    let servers;
    beforeAll(async () => void (servers = await START[kind]()));
    afterAll(() => servers?.stop());

    // Version 5 has no `keyPrefix`.
    const keyPrefix = version === 6 ? 'app:' : undefined;
    const open = async () => {
      const nodes = { single: [servers], cluster: servers.nodes, sentinel: servers.nodes?.slice(0, 1) }[kind];
      const client = await nodeRedis(version, RESP)[kind](servers, { keyPrefix }).connect();
      return { nodes, client, close: () => destroy(client) };
    };
    cacheContract(`a ${kind} client with RESP${RESP}`, open, keyPrefix);
  });
}
