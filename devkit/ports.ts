import { randomInt } from 'node:crypto';
import { createServer, type Server } from 'node:net';

// Every port stays below 32768, where the kernel's ephemeral range starts, so no outgoing connection can
// take one while its server is down.
const FIRST_PORT = 20_000;
const PORT_COUNT = 2_700;
const CLUSTER_BUS_OFFSET = 10_000;
const ATTEMPTS = 200;

/** A loopback port that no other caller of `reservePort`, in any process, gets until `release()`. */
export interface ReservedPort {
  port: number;
  release: () => Promise<void>;
}

/**
 * Reserves a free port, and the Cluster bus port that goes with it. The lock is a listener on a companion
 * port: it holds while the server restarts, and the kernel frees it however this process ends.
 */
export async function reservePort(): Promise<ReservedPort> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const port = FIRST_PORT + randomInt(PORT_COUNT);
    const lock = await listen(port + PORT_COUNT);
    if (!lock) continue;
    if ((await isFree(port)) && (await isFree(port + CLUSTER_BUS_OFFSET))) {
      lock.unref();
      return { port, release: () => close(lock) };
    }
    await close(lock);
  }
  throw new Error(`Found no free loopback port from ${FIRST_PORT} to ${FIRST_PORT + PORT_COUNT - 1}`);
}

async function isFree(port: number): Promise<boolean> {
  const server = await listen(port);
  if (server) await close(server);
  return server !== undefined;
}

function listen(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.once('error', () => resolve(undefined));
    server.listen(port, '127.0.0.1', () => resolve(server));
  });
}

function close(server: Server): Promise<void> {
  return new Promise((resolve) => server.close(() => resolve()));
}
