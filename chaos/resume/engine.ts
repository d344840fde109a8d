import { Cluster } from 'ioredis';
import type * as Library from '../../src';
import { DURABLE } from '../durable/workload';
import type { Target } from '../topologies/topology';
import { HEARTBEAT_MS, USER } from '../workload';
import type { Event } from './workload';

/** What a publisher or a server is started with. */
export interface ProcessJob {
  /** The folder of the built package. */
  library: string;
  target: Target;
  /** Which of the publishers, or which of the servers, it is. */
  index: number;
}

/** In a child process: connects an engine to Redis, and sends the engine's events to the parent for the timeline. */
export function startEngine<Payload = Event>({ library, target }: ProcessJob) {
  const { RedisPubSub } = require(library) as typeof Library;
  const connectCluster = ({ seeds, natMap }: Extract<Target, { seeds: unknown }>) =>
    new Cluster(seeds, { natMap, redisOptions: USER }).on('error', () => {});
  process.on('disconnect', () => process.exit());

  return new RedisPubSub<Record<string, Payload>>({
    ...('connection' in target
      ? { connection: { ...target.connection, ...USER } }
      : { publisher: connectCluster(target), subscriber: connectCluster(target) }),
    sharded: target.sharded,
    heartbeat: HEARTBEAT_MS,
    durable: DURABLE,
    connectionListener() {},
    onEvent(event) {
      const detail = 'error' in event ? String(event.error) : 'role' in event ? event.role : '';
      process.send!({ note: `${event.type} ${detail}` });
    },
  });
}
