import { join } from 'node:path';
import type * as Live from '../../src/live';
import type * as Postgres from '../../src/postgres';
import { startEngine } from '../resume/engine';
import { type Change, openPool, type OutboxJob } from './workload';

const RESTART_MS = 100;

/** In a child process: makes what both a relay and a server have. */
export function startApplication() {
  const job = JSON.parse(process.argv[2]!) as OutboxJob;
  const { createLive } = require(join(job.library, 'live')) as typeof Live;
  const { createOutbox } = require(join(job.library, 'postgres')) as typeof Postgres;
  const pool = openPool(job.database);
  const pubsub = startEngine<Change>(job);
  const live = createLive(pubsub);
  const outbox = createOutbox({ pool, pubsub, live });
  // `start` rejects while PostgreSQL is down. An application would exit, and be started again.
  const startRelay = (): void => void outbox.start().catch(() => setTimeout(startRelay, RESTART_MS));
  return { job, pool, pubsub, live, startRelay };
}
