import type { Contender } from '../harness/row';
import { bytesSent, cpuSecondsSince } from '../real/sockets';
import { startClients } from '../sockets/rig';
import { changedBy, SCHEMA } from './issues';
import { inMemory, inPostgres } from './lists';
import type { ServeLive } from './servers';

const SOCKETS = 500;
const RUN_UP_MS = 500;

/**
 * Updates for each second of the server's processor time, where an update is one client getting the changed list. A row
 * changes once all have the change before. With `database`, each execution reads the list from PostgreSQL.
 */
export function updatesPerCpuSecond(serve: ServeLive, { patches = false, database = false } = {}): Contender {
  return async ({ servers, duration }) => {
    let updates = 0;
    const list = await (database ? inPostgres() : inMemory());
    const server = await serve(servers, SCHEMA, (schema) => {
      schema.getQueryType()!.getFields().issues!.resolve = list.read;
    });
    const clients = startClients(servers, server.url);

    async function updateUntil(isDone: () => boolean): Promise<void> {
      do {
        await list.update(++updates);
        const tag = `Issue:${changedBy(updates)}`;
        await Promise.all([server.invalidate(tag), clients.ask('awaitUpdate', { number: updates })]);
      } while (!isDone());
    }

    try {
      await clients.ready;
      await clients.ask('watchList', { clients: SOCKETS, patches });
      gc!();
      const start = performance.now();
      await updateUntil(() => performance.now() - start > RUN_UP_MS);

      const [updatesBefore, bytesBefore, before] = [updates, bytesSent(server), process.cpuUsage()];
      await updateUntil(() => cpuSecondsSince(before) * 1000 >= duration);
      const seconds = cpuSecondsSince(before);
      const results = (updates - updatesBefore) * SOCKETS;
      const bytes = bytesSent(server) - bytesBefore;
      return {
        value: results / seconds,
        extras: { 'µs each': (seconds * 1e6) / results, 'bytes each': bytes / results },
      };
    } finally {
      await clients.stop();
      await server.close();
      await list.close();
    }
  };
}

/** What the server writes to a socket for one of those updates. */
export function bytesPerUpdate(serve: ServeLive, options: { patches: boolean }): Contender {
  const measure = updatesPerCpuSecond(serve, options);
  return async (run) => ({ value: (await measure(run)).extras!['bytes each']! });
}
