// The one place that knows which client libraries there are.
import { isObject, misuse } from '../util/check';
import type { IoredisClient } from './ioredis/client';
import type { ClientAdapter } from './client-adapter';
import { IoredisAdapter } from './ioredis/adapter';
import { NodeRedisAdapter } from './node-redis/adapter';
import { asNodeRedis, isFromNodeRedis } from './node-redis/client';

const EXPECTED = 'a client of ioredis 5 or 6, node-redis 5 or 6, iovalkey or ioredis-mock';

/** Returns an adapter for the client that the named option holds, or throws a `TypeError`. It connects nothing. */
export function adaptClient(name: string, value: unknown): ClientAdapter {
  if (isFromNodeRedis(value)) return new NodeRedisAdapter(asNodeRedis(name, value));
  const needed = ['on', name === 'publisher' ? 'publish' : 'subscribe'];
  if (!isObject(value) || needed.some((method) => typeof value[method] !== 'function'))
    throw misuse(name, EXPECTED, value);
  return new IoredisAdapter(value as unknown as IoredisClient);
}
