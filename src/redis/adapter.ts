// The one place that knows which client libraries there are.
import type { ClientAdapter } from './driver';
import { IoredisAdapter } from './ioredis/adapter';
import { NodeRedisAdapter } from './node-redis/adapter';
import { asNodeRedis, isFromNodeRedis } from './node-redis/client';
import { asClient } from './client';

/** Returns an adapter for the client that the named option holds, or throws a `TypeError`. It connects nothing. */
export function adaptClient(name: string, value: unknown): ClientAdapter {
  return isFromNodeRedis(value)
    ? new NodeRedisAdapter(asNodeRedis(name, value))
    : new IoredisAdapter(asClient(name, value, EXPECTED));
}

const EXPECTED = 'a client of ioredis 5 or 6, node-redis 5 or 6, iovalkey or ioredis-mock';
