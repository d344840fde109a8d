import { once } from 'node:events';
import { readFile, writeFile } from 'node:fs/promises';
import { connect, createServer, type Socket } from 'node:net';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { reservePort } from './ports';
import { createWorkspace, type ServerProcess } from './process';
import { findProgram, type Program, ProgramNotFoundError } from './programs';
import { until } from './until';

const HOST = '127.0.0.1';

/** The broker that tests and benchmarks prefer. */
export const MOSQUITTO: Program = {
  names: ['mosquitto'],
  variable: 'MOSQUITTO_BIN',
  conda: { spec: 'mosquitto', folder: 'mosquitto' },
};

/** An MQTT broker that only the caller uses. It ends with this process at the latest. */
export interface Broker {
  readonly host: string;
  readonly port: number;
  readonly url: string;
  /** Ends the broker as a crash would. Its port is kept for `start()`. */
  kill(): Promise<void>;
  /** Starts the broker again after `kill()`, and waits until it listens. */
  start(): Promise<void>;
  /** Ends the broker, removes its folder and frees its port. */
  stop(): Promise<void>;
}

/** Options of `startMosquitto`. */
export interface MosquittoOptions {
  /** More lines of configuration, which override the defaults. */
  config?: string[];
  /** Files for the configuration to name, by their names. */
  files?: Record<string, string>;
}

/** Starts Mosquitto without persistence on a free loopback port. */
export async function startMosquitto({ config = [], files = {} }: MosquittoOptions = {}): Promise<Broker> {
  const binary = await findProgram(MOSQUITTO);
  const { port, release } = await reservePort();
  const workspace = await createWorkspace();
  const defaults = [`user ${userInfo().username}`, 'set_tcp_nodelay true', 'allow_anonymous true'];
  const lines = [...defaults, `listener ${port} ${HOST}`, ...config];
  for (const [name, text] of Object.entries({ ...files, 'broker.conf': `${lines.join('\n')}\n` })) {
    await writeFile(join(workspace.dir, name), text, { mode: 0o600 });
  }
  let current: ServerProcess | undefined;

  async function isListening() {
    if (!current?.running) {
      throw new Error(`Mosquitto ended as it started:\n${await readFile(workspace.log, 'utf8')}`);
    }
    const socket = connect(port, HOST);
    const answered = await once(socket, 'connect').then(
      () => true,
      () => false,
    );
    socket.destroy();
    return answered;
  }

  return started({
    port,
    async start() {
      current = await workspace.run(binary, ['-c', 'broker.conf']);
      await until(isListening, `Mosquitto to listen on port ${port}`, 20_000);
    },
    kill: async () => current?.end('SIGKILL'),
    release: () => workspace.remove().then(release),
  });
}

/** Starts aedes, which speaks protocol 3.1.1, in this process. `options` may hold its authorisation hooks. */
export async function startAedes(options: object = {}): Promise<Broker> {
  const { Aedes } = await import('aedes');
  const { port, release } = await reservePort();
  let kill = async () => {};

  async function start() {
    const broker = await Aedes.createBroker(options);
    const sockets = new Set<Socket>();
    const server = createServer({ noDelay: true }, (socket) => {
      sockets.add(socket.once('close', () => sockets.delete(socket)));
      broker.handle(socket);
    });
    await once(server.listen(port, HOST), 'listening');
    kill = async () => {
      kill = async () => {};
      for (const socket of sockets) socket.destroy();
      await Promise.all([once(server.close(), 'close'), new Promise<void>((done) => broker.close(done))]);
    };
  }

  return started({ port, start, kill: () => kill(), release });
}

/** Starts Mosquitto if there is one to be had, and else aedes. */
export function startBroker(): Promise<Broker> {
  return startMosquitto().catch((error: unknown) => {
    if (error instanceof ProgramNotFoundError) return startAedes();
    throw error;
  });
}

async function started({
  release,
  ...parts
}: Pick<Broker, 'port' | 'start' | 'kill'> & { release: () => Promise<void> }): Promise<Broker> {
  let stopped: Promise<void> | undefined;
  const stop = () => (stopped ??= parts.kill().then(release));
  await parts.start().catch((error: unknown) => stop().then(() => Promise.reject(error)));
  return { ...parts, host: HOST, url: `mqtt://${HOST}:${parts.port}`, stop };
}
