import { readFileSync } from 'node:fs';
import { Cluster, type RedisOptions } from 'ioredis';
import type { PubSubEvent } from '../core/events';
import { type PubSubRedisOptions, RedisPubSub } from '../redis-pubsub';
import { parseUrl } from '../redis/url';
import { deferred, within } from '../util/promises';
import { type Arguments, UsageError } from './arguments';

/** A distant Redis may take a while to connect to, which shouldn't count against the deadline of a round trip. */
const CONNECT_WAIT_MS = 3000;

/** Runs `work` with an engine on the Redis that the arguments name, and then closes the engine. */
export async function withEngine<Result>(
  args: Arguments,
  options: PubSubRedisOptions,
  work: (pubsub: RedisPubSub) => Promise<Result>,
): Promise<Result> {
  const { prefix, sharded } = args;
  const connectedOrFailed = deferred();
  const onEvent = (event: PubSubEvent): void => {
    connectedOrFailed.resolve();
    options.onEvent?.(event);
  };
  const pubsub = new RedisPubSub({ ...options, onEvent, prefix, sharded, ...clientOptions(args) });
  try {
    await within(CONNECT_WAIT_MS, connectedOrFailed.promise);
    return await work(pubsub);
  } finally {
    await pubsub.close();
  }
}

function clientOptions(args: Arguments): PubSubRedisOptions {
  if (args.cluster && args.sentinel !== undefined)
    throw new UsageError('Give --cluster or --sentinel, not both');
  const { host, port, keyPrefix: inUrl, ...options } = readUrl(args.url ?? process.env.REDIS_URL ?? '');
  const keyPrefix = args['key-prefix'] ?? inUrl ?? '';
  const [ca, cert, key] = (['ca', 'cert', 'key'] as const).map((name) => readFile(name, args[name]));
  if (options.tls || args.tls || ca || cert || key) options.tls = { ca, cert, key };
  if (args.cluster)
    return { publisher: new Cluster([{ host, port: port ?? 6379 }], { keyPrefix, redisOptions: options }) };
  if (args.sentinel === undefined) return { connection: { ...options, host, port, keyPrefix } };
  return {
    connection: {
      ...options,
      keyPrefix,
      name: args.sentinel,
      sentinels: [{ host, port: port ?? 26379 }],
      sentinelPassword: process.env.REDIS_SENTINEL_PASSWORD ?? options.sentinelPassword,
      sentinelTLS: options.tls,
      enableTLSForSentinelMode: options.tls !== undefined,
    },
  };
}

/** There is no default address, so that a variable which is unset doesn't get a verdict on some other Redis. */
function readUrl(url: string): RedisOptions {
  let options: RedisOptions;
  try {
    options = parseUrl(url);
  } catch (error) {
    throw new UsageError((error as Error).message.replace('connection is a URL that', 'The URL'));
  }
  if (options.host || options.port || options.path) return options;
  throw new UsageError('Give the address of Redis as --url or REDIS_URL');
}

function readFile(option: string, path: string | undefined): Buffer | undefined {
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (error) {
    throw new UsageError(`The file of --${option} can't be read (${(error as NodeJS.ErrnoException).code})`);
  }
}
