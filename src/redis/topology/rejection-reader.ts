import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { withoutContext } from '../../util/async-context';
import { noop } from '../../util/promises';
import { now, startTimeout, stopTimer } from '../../util/timers';
import type { Driver, ServerAddress } from '../driver';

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

  /**
   * Reads the reason whenever the client connects and is closed before it is ready. Returns a function that stops
   * watching.
   */
  watch(driver: Driver): () => void {
    let address: ServerAddress | undefined;
    return driver.listen({
      connect: () => (address = driver.address),
      ready: () => (address = undefined),
      close: () => {
        if (address) this.read(address);
        address = undefined;
      },
    });
  }

  /** Connects to the address and reads the reason, unless a server was asked a moment ago. */
  read({ host, port, path, family, tls }: ServerAddress): void {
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
