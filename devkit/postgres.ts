import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { mkdir, readFile, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { Client } from 'pg';
import { reservePort } from './ports';
import { createWorkspace, type ServerProcess, unprivilegedUser, type User } from './process';
import { findProgram, type Program } from './programs';
import { until } from './until';

const HOST = '127.0.0.1';
const DEBIAN_FOLDER = '/usr/lib/postgresql';
const CACHE_FOLDER = join(__dirname, '../.cache/postgres');
const CONNECT_TIMEOUT_MS = 5_000;
const START_TIMEOUT_MS = 60_000;

const run = promisify(execFile);

/** The database of the outbox's tests, benchmarks and examples. */
export const POSTGRES: Program = {
  names: ['postgres'],
  variable: 'POSTGRES_BIN',
  folders: (existsSync(DEBIAN_FOLDER) ? readdirSync(DEBIAN_FOLDER) : [])
    .sort((a, b) => Number(b) - Number(a))
    .map((version) => join(DEBIAN_FOLDER, version, 'bin')),
  conda: { spec: 'postgresql', folder: 'postgresql' },
};

/** A PostgreSQL server that only the caller uses. It ends with this process at the latest. */
export interface PostgresServer {
  readonly host: string;
  readonly port: number;
  /** Leads to the database `postgres` as the superuser `postgres`. No user needs a password. */
  readonly url: string;
  /** Runs SQL in that database over a connection of its own, and resolves with the rows. */
  query<Row = any>(text: string, values?: unknown[]): Promise<Row[]>;
  /** Makes an empty database, and resolves with its URL. */
  createDatabase(): Promise<string>;
  /** Ends the server, removes its folder and frees its port. May be called again. */
  stop(): Promise<void>;
  /** Ends the server as a crash would, so that `start()` has to recover from the write-ahead log. */
  kill(): Promise<void>;
  /** Ends the server gracefully. Its folder and port are kept for `start()`. */
  shutdown(): Promise<void>;
  /** Starts the server again after `kill()` or `shutdown()`, and waits until it answers. */
  start(): Promise<void>;
}

/** Options of `startPostgres`. */
export interface PostgresOptions {
  /** Makes commits wait for the disk. Without it they still survive `kill()`, since the machine stays up. */
  fsync?: boolean;
  /** More settings, which override the defaults: `{ max_connections: 20 }`. */
  settings?: Record<string, string | number>;
}

/** Starts an empty server on a free loopback port, and waits until it answers. */
export async function startPostgres({ fsync, settings }: PostgresOptions = {}): Promise<PostgresServer> {
  const binary = realpathSync(await findProgram(POSTGRES));
  const user = unprivilegedUser();
  const template = await findTemplate(binary, user);
  const reserved = await reservePort();
  const { port } = reserved;
  const workspace = await createWorkspace(user);
  const data = join(workspace.dir, 'data');
  const urlOf = (database: string) => `postgres://postgres@${HOST}:${port}/${database}`;
  const args = Object.entries({
    listen_addresses: HOST,
    port,
    unix_socket_directories: '',
    // This keeps shared memory in the folder, so that none is left behind by a kill.
    dynamic_shared_memory_type: 'mmap',
    fsync: fsync ? 'on' : 'off',
    ...settings,
  }).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  let current: ServerProcess | undefined;
  let stopped: Promise<void> | undefined;
  let databases = 0;

  const query = (text: string, values?: unknown[]) => queryOnce(urlOf('postgres'), text, values);

  async function start() {
    if (stopped) throw new Error('A stopped server cannot start again: use kill() or shutdown()');
    if (current?.running) throw new Error('The server is already running');
    current = await workspace.run(binary, ['-D', data, ...args]);
    await untilAnswering('PostgreSQL', current, workspace.log, urlOf('postgres'));
  }

  async function release() {
    await current?.end('SIGQUIT');
    await workspace.remove();
    await reserved.release();
  }

  const server: PostgresServer = {
    host: HOST,
    port,
    url: urlOf('postgres'),
    query,
    async createDatabase() {
      const name = `database_${++databases}`;
      await query(`CREATE DATABASE ${name}`);
      return urlOf(name);
    },
    start,
    stop: () => (stopped ??= release()),
    // SIGQUIT ends every process of the server at once, with no checkpoint. SIGKILL would reach only their parent.
    kill: () => current!.end('SIGQUIT'),
    shutdown: () => current!.end('SIGINT'),
  };

  try {
    await run('cp', ['-Rp', template, data]);
    if (user) await run('chown', ['-R', `${user.uid}:${user.gid}`, data]);
    await start();
  } catch (error) {
    await server.stop();
    throw error;
  }
  return server;
}

/** Waits until a server that has just started answers a query. If it ends instead, the error holds its log. */
export async function untilAnswering(name: string, server: ServerProcess, log: string, url: string) {
  async function answers() {
    if (!server.running) throw new Error(`${name} ended as it started:\n${await readFile(log, 'utf8')}`);
    return queryOnce(url, 'SELECT 1').catch(() => undefined);
  }
  await until(answers, `${name} to answer at ${url}`, START_TIMEOUT_MS);
}

async function queryOnce(connectionString: string, text: string, values?: unknown[]): Promise<any[]> {
  const client = new Client({ connectionString, connectionTimeoutMillis: CONNECT_TIMEOUT_MS });
  // The query rejects with the same error.
  client.on('error', () => {});
  try {
    await client.connect();
    return (await client.query(text, values)).rows;
  } finally {
    await client.end();
  }
}

/** `initdb` takes seconds, so it runs once for each version, and every server starts from a copy of its result. */
async function findTemplate(binary: string, user: User | undefined): Promise<string> {
  const { stdout: version } = await run(binary, ['--version']);
  const template = join(CACHE_FOLDER, version.trim().replace(/[^\w.]+/g, '-'));
  if (existsSync(template)) return template;

  const workspace = await createWorkspace(user);
  const own = `${template}.${randomUUID().slice(0, 8)}`;
  try {
    const args = ['--username=postgres', '--auth=trust', '--encoding=UTF8', '--no-locale', '--no-sync'];
    await run(join(dirname(binary), 'initdb'), [...args, '--wal-segsize=1', 'data'], {
      ...user,
      cwd: workspace.dir,
    });
    await mkdir(CACHE_FOLDER, { recursive: true });
    await run('cp', ['-Rp', join(workspace.dir, 'data'), own]);
    // The first caller to get here wins, and nobody sees half a copy.
    await rename(own, template);
  } catch (error) {
    if (!existsSync(template)) throw error;
  } finally {
    await Promise.all([rm(own, { recursive: true, force: true }), workspace.remove()]);
  }
  return template;
}
