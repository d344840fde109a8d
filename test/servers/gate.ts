import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { pipeline, Transform } from 'node:stream';
import { deferred } from '../support/messages';

export type Gate = Awaited<ReturnType<typeof startGate>>;

/** A way to Redis that can keep one command waiting, and with it all that follows on its connection. */
export async function startGate(target: { host: string; port: number }) {
  const clients = new Set<Socket>();
  let wanted: { command: string; caught(release: () => void): void } | undefined;

  const listener = createServer({ noDelay: true }, (client) => {
    clients.add(client);
    const requests = new Transform({
      transform(chunk: Buffer, _, done) {
        const release = () => done(null, chunk);
        if (!wanted || !chunk.toString('latin1').toUpperCase().includes(`\n${wanted.command}\r`))
          return release();
        wanted.caught(release);
        wanted = undefined;
      },
    });
    const server = connect({ host: target.host, port: target.port, noDelay: true });
    pipeline(client, requests, server, client, () => clients.delete(client));
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');

  return {
    url: `redis://127.0.0.1:${(listener.address() as AddressInfo).port}`,
    /** Resolves when the next such command arrives, with a function that lets it through. */
    hold(command: string) {
      const { promise, resolve } = deferred<() => void>();
      wanted = { command, caught: resolve };
      return promise;
    },
    async stop() {
      for (const client of clients) client.destroy();
      await once(listener.close(), 'close');
    },
  };
}
