import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import type { Certificate } from './certificate';
import { runContainer } from './container';
import { reservePort } from './ports';
import { createWorkspace, type ServerProcess } from './process';
import { findRedis } from './programs';
import { until } from './until';

const HOST = '127.0.0.1';
const CONFIG_FILE = 'server.conf';
const CERTIFICATE_FILE = 'server.pem';
const TLS_ARGS = [
  ...['--tls-cert-file', '--tls-key-file', '--tls-ca-cert-file'].flatMap((name) => [name, CERTIFICATE_FILE]),
  ...['--tls-replication', '--tls-cluster'].flatMap((name) => [name, 'yes']),
];
const CALL_TIMEOUT_MS = 5_000;
const START_TIMEOUT_MS = 20_000;

/** A Redis server that only the caller uses. It ends with this process at the latest. */
export interface RedisServer {
  readonly host: string;
  readonly port: number;
  /** The URL holds no password, even if the server needs one. */
  readonly url: string;
  /** Changes at each `start()`. */
  readonly pid: number;
  /** Sends one command over a connection of its own, with the password of `--requirepass` if there is one. */
  call<Reply = any>(command: string, ...args: (string | number | Buffer)[]): Promise<Reply>;
  /** Ends the server, removes its folder and frees its port. May be called again. */
  stop(): Promise<void>;
  /** Ends the server as a crash would. Its folder and port are kept for `start()`. */
  kill(): Promise<void>;
  /** Ends the server gracefully. Its folder and port are kept for `start()`. */
  shutdown(): Promise<void>;
  /** Starts the server again after `kill()` or `shutdown()`, and waits until it answers. */
  start(): Promise<void>;
  /** Suspends the server: its connections stay open and nothing is answered. */
  freeze(): void;
  /** Resumes a frozen server. */
  thaw(): void;
}

/** Options of `startRedis`. */
export interface RedisOptions {
  /** More command-line arguments, which override the defaults: `['--appendonly', 'yes']`. */
  args?: string[];
  /** The executable to run, for a test that needs one version. */
  binary?: string;
  /** The text of a configuration file, which Sentinel needs and rewrites. */
  config?: string;
  /** Makes the server speak only TLS, to clients and to other servers. Clients must present this certificate too. */
  tls?: Certificate;
}

/** Starts a server without persistence on a free loopback port, and waits until it answers. */
export async function startRedis({
  args = [],
  binary,
  config,
  tls,
}: RedisOptions = {}): Promise<RedisServer> {
  const source = binary ? { binary } : await findRedis();
  const reserved = await reservePort();
  const { port } = reserved;
  const workspace = await createWorkspace();
  if (config !== undefined) await writeFile(join(workspace.dir, CONFIG_FILE), config);
  if (tls) await writeFile(join(workspace.dir, CERTIFICATE_FILE), `${tls.cert}\n${tls.key}`);
  const argv = [
    ...(config === undefined ? [] : [CONFIG_FILE]),
    '--bind',
    HOST,
    ...(tls ? ['--port', '0', '--tls-port', `${port}`, ...TLS_ARGS] : ['--port', `${port}`]),
    '--save',
    '',
    '--repl-diskless-sync-delay',
    '0',
    ...args,
  ];
  const password = args.includes('--requirepass') ? args[args.lastIndexOf('--requirepass') + 1] : undefined;
  let current: ServerProcess | undefined;
  let stopped: Promise<void> | undefined;

  async function call(command: string, ...rest: (string | number | Buffer)[]): Promise<any> {
    const client = new Redis({
      host: HOST,
      port,
      password,
      tls,
      connectTimeout: CALL_TIMEOUT_MS,
      commandTimeout: CALL_TIMEOUT_MS,
      disconnectTimeout: 0,
      enableReadyCheck: false,
      disableClientInfo: true,
      retryStrategy: null,
    });
    // The command itself only learns that the connection closed; the event has the cause.
    const failed = new Promise((_, reject) => client.on('error', reject));
    try {
      return await Promise.race([failed, client.call(command, ...rest)]);
    } finally {
      client.disconnect();
    }
  }

  async function isReady(): Promise<boolean> {
    if (!current?.running) {
      throw new Error(`Redis ended as it started:\n${await readFile(workspace.log, 'utf8')}`);
    }
    return call('PING').then(
      () => true,
      (error: Error) => /^(NOAUTH|NOPERM|WRONGPASS|MASTERDOWN)/.test(error.message),
    );
  }

  async function start() {
    if (stopped) throw new Error('A stopped server cannot start again: use kill() or shutdown()');
    if (current?.running) throw new Error('The server is already running');
    current = await ('binary' in source
      ? workspace.run(source.binary, argv)
      : runContainer(source.image, workspace.dir, argv));
    await until(isReady, `Redis to answer on port ${port}`, START_TIMEOUT_MS);
  }

  async function release() {
    await current?.end('SIGKILL');
    await workspace.remove();
    await reserved.release();
  }

  const server: RedisServer = {
    host: HOST,
    port,
    url: `${tls ? 'rediss' : 'redis'}://${HOST}:${port}`,
    get pid() {
      return current!.pid;
    },
    call,
    start,
    stop: () => (stopped ??= release()),
    kill: () => current!.end('SIGKILL'),
    shutdown: () => current!.end('SIGTERM'),
    freeze: () => current!.signal('SIGSTOP'),
    thaw: () => current!.signal('SIGCONT'),
  };

  try {
    await start();
  } catch (error) {
    await server.stop();
    throw error;
  }
  return server;
}
