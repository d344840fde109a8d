import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { withoutContext } from '../../util/async-context';
import { listen } from '../../util/listen';
import { noop } from '../../util/promises';
import { now, startTimeout, stopTimer } from '../../util/timers';
import type { Client } from '../client';

const READ_TIMEOUT_MS = 500;
const READ_INTERVAL_MS = 2000;

/**
 * Finds out why a server closes new connections. At `maxclients` or in protected mode, Redis writes its reason and
 * closes. A client has written its handshake by then, so it mostly sees a broken pipe and never reads the reason.
 * This opens a connection that writes nothing. Under TLS, Redis closes before it can say anything.
 */
export class RejectionReader {
  private socket: Socket | undefined;
  private lastRead = -Infinity;
  private closed = false;

  constructor(private readonly onReason: (error: Error) => void) {}

  /** Reads the reason whenever the client connects and is closed before it is ready. Gives a function that stops. */
  watch(client: Client): () => void {
    let address: object | undefined;
    return listen(client, {
      connect: () => {
        const { remoteAddress: host, remotePort: port } = client.stream ?? {};
        const options = client.options as { sentinels?: unknown } | undefined;
        // Under Sentinel, only the socket knows the server's address.
        address = options?.sentinels ? { host, port, tls: 'encrypted' in (client.stream ?? {}) } : options;
      },
      ready: () => (address = undefined),
      close: () => {
        if (address) this.read(address);
        address = undefined;
      },
    });
  }

  /** Asks the server that these options of ioredis lead to, unless one was asked a moment ago. */
  read(options: object): void {
    const { host, port, path, family, tls } = options as Record<string, unknown>;
    if (this.closed || tls || !(path || port) || now() - this.lastRead < READ_INTERVAL_MS) return;
    this.lastRead = now();
    const address = (path ? { path } : { host, port, family }) as NetConnectOpts;
    const socket = (this.socket = withoutContext(() => connect(address)).unref());
    const timer = startTimeout(() => socket.destroy(), READ_TIMEOUT_MS).unref();
    socket.on('error', noop).on('close', () => stopTimer(timer));
    socket.once('data', (chunk: Buffer) => {
      socket.destroy();
      const reason = /^-([^\r\n]+)/.exec(chunk.toString('utf8', 0, 2000))?.[1];
      if (reason) this.onReason(Object.assign(new Error(reason), { name: 'ReplyError' }));
    });
  }

  close(): void {
    this.closed = true;
    this.socket?.destroy();
  }
}
