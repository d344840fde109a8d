import { asClient } from '../../redis/client';
import { asNodeRedis, isFromNodeRedis } from '../../redis/node-redis/client';
import { identityOf } from '../../redis/node-redis/internals';
import type { CacheClient } from './cache-client';
import { IoredisCacheClient } from './ioredis-client';
import { NodeRedisCacheClient } from './node-redis-client';
import { PrimaryTracker } from './primary-tracker';

const EXPECTED = 'a client of ioredis 5 or 6, node-redis 5 or 6, iovalkey or ioredis-mock';

const trackers = new WeakMap<object, PrimaryTracker>();

/** Returns the tracker of the application's client, and creates it on first use. Throws if that is no client. */
export function trackerOf(client: object): PrimaryTracker {
  const key = isFromNodeRedis(client) ? identityOf(client) : client;
  let tracker = trackers.get(key);
  if (!tracker) {
    tracker = new PrimaryTracker(adapt(client));
    trackers.set(key, tracker);
  }
  return tracker;
}

function adapt(client: unknown): CacheClient {
  return isFromNodeRedis(client)
    ? new NodeRedisCacheClient(asNodeRedis('client', client))
    : new IoredisCacheClient(asClient('client', client, EXPECTED));
}
