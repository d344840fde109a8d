// One application process. It keeps nothing of what it sees, so that its heap is the library's.
import { join } from 'node:path';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import { nodeRedisClient, nodeRedisCluster, type NodeRedisVariant } from '../devkit/node-redis';
import type * as Library from '../src';
import type * as Loaders from '../src/loaders';
import { invalidateKeys, loadKeys, tagOf, TTL_MS } from './cache/workload';
import { DURABLE, follow, type Part, RATE_EACH } from './durable/workload';
import { type Entry, now } from './history';
import type { Role } from './topologies/network';
import type { Target } from './topologies/topology';
import { HEARTBEAT_MS, publishNumbers, readNumbers, topicsOf, USER } from './workload';

/** Which Redis clients an application gives its engine. */
export interface ClientChoice {
  /** Whether `sendCommand` is wrapped, as tracing does. */
  wrapped?: boolean;
  /** Set for node-redis in place of ioredis. */
  nodeRedis?: NodeRedisVariant | undefined;
}

/** What a worker is started with. */
export interface Job extends ClientChoice {
  role: Role;
  /** The module that exports `RedisPubSub`. */
  library: string;
  namespace: string;
  target: Target;
  /** Set where the topics are durable. */
  part?: Part;
  /** Whether it also uses `redisCache`: the publisher invalidates, and the subscriber loads. */
  cache?: boolean;
}

/** What a worker is asked. It answers each with its heap in bytes, after a collection. */
export type Request = 'start' | 'weigh' | 'stop';

/** What a worker sends. */
export type Report = { entries: Entry[]; heap?: number };

const REPORT_MS = 50;
/** The cache's client has no heartbeat, so this is what replaces its silent connections. */
const SOCKET_TIMEOUT_MS = 1000;

const { role, library, namespace, target, part, cache, wrapped, nodeRedis } = JSON.parse(
  process.argv[2]!,
) as Job;
if (wrapped) wrapSendCommand();
const { RedisPubSub } = require(library) as typeof Library;
const topics = topicsOf(namespace);
const entries: Entry[] = [];
const record = (entry: Entry): void => void entries.push(entry);
const report = (heap?: number): unknown => process.send!({ entries: entries.splice(0), heap });
let stop: () => Promise<void>;
let stopCache: (() => void) | undefined;

function wrapSendCommand(): void {
  const original = Reflect.get(Redis.prototype, 'sendCommand');
  Redis.prototype.sendCommand = function (this: Redis, ...args) {
    return original.apply(this, args);
  };
}

function connectCluster(
  { seeds, natMap }: Extract<Target, { seeds: unknown }>,
  redisOptions: RedisOptions,
): Cluster {
  return new Cluster(seeds, { natMap, redisOptions }).on('error', () => {});
}

function clients(): Library.PubSubRedisOptions {
  const options = { ...USER, connectionName: `${namespace}.${role}` };
  if (nodeRedis) {
    const publisher =
      'connection' in target
        ? nodeRedisClient(nodeRedis, { ...target.connection, ...options })
        : nodeRedisCluster(nodeRedis, target.seeds, { natMap: target.natMap, redisOptions: options });
    return { publisher };
  }
  if ('connection' in target) return { connection: { ...target.connection, ...options } };
  return { publisher: connectCluster(target, options), subscriber: connectCluster(target, options) };
}

// The incumbent ignores the options that it doesn't know.
const pubsub = new RedisPubSub({
  ...clients(),
  heartbeat: HEARTBEAT_MS,
  sharded: target.sharded,
  durable: part && DURABLE,
  connectionListener() {},
  onEvent(event) {
    const at = now();
    if (event.type !== 'gap') {
      const detail = 'error' in event ? String(event.error) : 'role' in event ? event.role : '';
      return record({ type: 'event', text: `${event.type} ${detail}`, at });
    }
    for (const [topic, name] of topics.entries()) {
      if (event.topics.includes(name)) record({ type: 'gap', topic, at });
    }
  },
});

async function start(): Promise<typeof stop> {
  if (role === 'publisher')
    return publishNumbers(pubsub, namespace, record, part && { rate: RATE_EACH, from: part.from });
  return part?.readers
    ? follow(pubsub, namespace, record, part.readers)
    : readNumbers(pubsub, namespace, record);
}

function startCache(): () => void {
  const { redisCache } = require(join(library, 'loaders')) as typeof Loaders;
  const options = { ...USER, socketTimeout: SOCKET_TIMEOUT_MS };
  const client =
    'connection' in target
      ? new Redis({ ...target.connection, ...options })
      : connectCluster(target, options);
  client.on('error', () => {});
  const shared = redisCache<number, number>({
    client,
    name: namespace,
    ttl: TTL_MS,
    tags: tagOf,
    onError() {},
  });
  return role === 'publisher' ? invalidateKeys(shared, record) : loadKeys(shared, record);
}

async function answer(request: Request): Promise<void> {
  if (request === 'stop') {
    stopCache?.();
    await stop();
  }
  if (request === 'start') {
    stop = await start();
    if (cache) stopCache = startCache();
  }
  gc!();
  report(process.memoryUsage().heapUsed);
}

setInterval(() => entries.length > 0 && report(), REPORT_MS);
process.on('message', (request: Request) => void answer(request));
process.on('disconnect', () => process.exit());
