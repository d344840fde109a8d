import { startPostgres } from '../../devkit/postgres';
import { startRelay } from '../../devkit/relay';
import { openPool } from './workload';

/** What `startDatabase` gives. */
export type Database = Awaited<ReturnType<typeof startDatabase>>;

/** Starts PostgreSQL, and a breakable route to it for the applications and for the writers. `pool` is the checker's. */
export async function startDatabase() {
  const server = await startPostgres();
  async function startRoute() {
    const relay = await startRelay(server);
    return { ...relay, url: server.url.replace(`:${server.port}/`, `:${relay.port}/`) };
  }
  const [applications, writers] = [await startRoute(), await startRoute()];
  const pool = openPool(server.url);
  return {
    server,
    applications,
    writers,
    pool,
    async stop(): Promise<void> {
      await Promise.all([pool.end(), applications.stop(), writers.stop()]);
      await server.stop();
    },
  };
}
