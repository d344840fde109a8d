import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

const HOST = '127.0.0.1';

type Target = { host: string; port: number };

/** An address that can be pointed at another server, as a DNS name can. Open connections stay where they are. */
export interface StableName extends Target {
  pointAt(target: Target): void;
  /** If this returns true for bytes that a client sends, its connection is closed and they aren't passed on. */
  closeOn: ((chunk: Buffer) => boolean) | undefined;
  stop(): Promise<void>;
}

/** Starts a stable name for `target` on a free loopback port. */
export async function startStableName(target: Target): Promise<StableName> {
  const sockets = new Set<Socket>();
  const listener = createServer({ noDelay: true }, (client) => {
    const server = connect({ host: target.host, port: target.port, noDelay: true });
    client.on('data', (chunk: Buffer) => (name.closeOn?.(chunk) ? client.destroy() : server.write(chunk)));
    client.on('close', () => server.destroy());
    server.on('data', (chunk) => client.write(chunk));
    server.on('close', () => client.destroySoon());
    for (const socket of [client, server]) {
      sockets.add(socket);
      socket.on('error', () => {}).on('close', () => sockets.delete(socket));
    }
  });
  await once(listener.listen(0, HOST), 'listening');
  const name: StableName = {
    host: HOST,
    port: (listener.address() as AddressInfo).port,
    pointAt: (next) => void (target = next),
    closeOn: undefined,
    async stop() {
      const closed = new Promise((resolve) => listener.close(resolve));
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
  return name;
}
