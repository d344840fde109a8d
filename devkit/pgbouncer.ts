import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { reservePort } from './ports';
import { untilAnswering } from './postgres';
import { createWorkspace, unprivilegedUser } from './process';
import { findProgram, type Program } from './programs';

const PGBOUNCER: Program = { names: ['pgbouncer'], variable: 'PGBOUNCER_BIN', folders: ['/usr/sbin'] };

/** A running PgBouncer. */
export interface PgBouncer {
  /** Leads through it to the same database. */
  url: string;
  stop(): Promise<void>;
}

/** Starts PgBouncer on loopback, in transaction mode, in front of a database of `startPostgres`. */
export async function startPgBouncer(databaseUrl: string): Promise<PgBouncer> {
  const binary = await findProgram(PGBOUNCER);
  const { port, release } = await reservePort();
  const workspace = await createWorkspace(unprivilegedUser());
  const url = new URL(databaseUrl);
  const config = [
    '[databases]',
    `* = host=${url.hostname} port=${url.port} user=${url.username}`,
    '[pgbouncer]',
    `listen_addr = ${url.hostname}`,
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    // A client's transactions then take turns among the connections, so whatever relies on a session fails.
    'server_round_robin = 1',
  ];
  await writeFile(join(workspace.dir, 'pgbouncer.ini'), `${config.join('\n')}\n`, { mode: 0o644 });
  url.port = String(port);
  const child = await workspace.run(binary, ['pgbouncer.ini']);
  await untilAnswering('PgBouncer', child, workspace.log, url.href);
  return {
    url: url.href,
    async stop() {
      await child.end('SIGKILL');
      await workspace.remove();
      await release();
    },
  };
}
