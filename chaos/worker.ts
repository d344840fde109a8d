// One application process. It keeps nothing of what it sees, so that its heap is the library's.
import { Cluster, type RedisOptions } from 'ioredis';
import type * as Library from '../src';
import { DURABLE, follow, type Part, RATE_EACH } from './durable/workload';
import { type Entry, now } from './history';
import type { Target } from './topologies/topology';
import { HEARTBEAT_MS, publishNumbers, readNumbers, topicsOf } from './workload';

/** The two sides of an application. */
export type Role = 'publisher' | 'subscriber';

/** What a worker is started with. */
export interface Job {
  role: Role;
  /** The module that exports `RedisPubSub`. */
  library: string;
  namespace: string;
  target: Target;
  /** Set where the topics are durable. */
  part?: Part;
}

/** What a worker is asked. It answers each with its heap in bytes, after a collection. */
export type Request = 'start' | 'weigh' | 'stop';

/** What a worker sends. */
export type Report = { entries: Entry[]; heap?: number };

const REPORT_MS = 50;

const { role, library, namespace, target, part } = JSON.parse(process.argv[2]!) as Job;
const { RedisPubSub } = require(library) as typeof Library;
const topics = topicsOf(namespace);
const entries: Entry[] = [];
const record = (entry: Entry): void => void entries.push(entry);
const report = (heap?: number): unknown => process.send!({ entries: entries.splice(0), heap });
let stop: () => Promise<void>;

function clients(): { connection: RedisOptions } | Record<Role, Cluster> {
  const connectionName = `${namespace}.${role}`;
  if ('connection' in target) return { connection: { ...target.connection, connectionName } };
  const make = () =>
    new Cluster(target.seeds, { natMap: target.natMap, redisOptions: { connectionName } }).on(
      'error',
      () => {},
    );
  return { publisher: make(), subscriber: make() };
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

async function answer(request: Request): Promise<void> {
  if (request === 'stop') await stop();
  if (request === 'start') stop = await start();
  gc!();
  report(process.memoryUsage().heapUsed);
}

setInterval(() => entries.length > 0 && report(), REPORT_MS);
process.on('message', (request: Request) => void answer(request));
process.on('disconnect', () => process.exit());
