import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { withoutContext } from '../../util/async-context';
import { isObject } from '../../util/check';
import { now, startTimeout, stopTimer } from '../../util/timers';
import type { Driver, ServerAddress } from '../driver';
import { sanitize } from '../errors';

const READ_TIMEOUT_MS = 500;
const READ_INTERVAL_MS = 2000;
/** All that ioredis says when it can't connect to any sentinel, whatever the cause. */
const NO_SENTINEL = /^All sentinels are unreachable.*Connection is closed/;
/**
 * Node's codes for a certificate that it doesn't accept, and for a handshake that fails. When a Cluster node or a
 * sentinel fails in this way, ioredis says only that the connection is closed.
 */
const TLS_CODES = /CERT|^ERR_(TLS|SSL|OSSL)_|^UNABLE_TO_/;

/**
 * Finds out why a server closes new connections. At `maxclients` or in protected mode, Redis writes its reason and
 * closes. A client has written its handshake by then, so it mostly sees a broken pipe and never reads the reason.
 * This opens a connection that writes nothing. Under TLS, Redis closes before it can say anything, but the
 * handshake shows what is wrong with a certificate.
 */
export class RejectionReader {
  private socket: Socket | undefined;
  private sentinels: Driver[] = [];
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
    // A connection of our own needs the client's TLS options, which not every address has.
    if (this.closed || (tls && !isObject(tls)) || !(path || port) || now() - this.lastRead < READ_INTERVAL_MS)
      return;
    this.lastRead = now();
    const address = (path ? { path } : { host, port, family }) as NetConnectOpts;
    const open = (): Socket => (isObject(tls) ? connectTls({ ...address, ...tls }) : connect(address));
    let socket: Socket;
    try {
      socket = this.socket = withoutContext(open).unref();
    } catch (error) {
      // Node throws if it can't read a key or a certificate.
      return this.onError(error as Error);
    }
    const timer = startTimeout(() => socket.destroy(), READ_TIMEOUT_MS).unref();
    socket.on('error', this.onError).on('close', () => stopTimer(timer));
    socket.once('data', (chunk: Buffer) => {
      socket.destroy();
      const reason = /^-([^\r\n]+)/.exec(chunk.toString('utf8', 0, 2000))?.[1];
      if (reason) this.onReason(Object.assign(new Error(reason), { name: 'ReplyError' }));
    });
  }

  /** If `error` says that no sentinel answers, connects to each for a moment, to see whether TLS is what fails. */
  readSentinels(driver: Driver, error: Error): void {
    if (this.closed || !NO_SENTINEL.test(error.message) || now() - this.lastRead < READ_INTERVAL_MS) return;
    this.lastRead = now();
    this.leaveSentinels();
    this.sentinels = withoutContext(() => driver.sentinels?.connect()) ?? [];
    for (const sentinel of this.sentinels) sentinel.attach({ error: this.onError });
    startTimeout(() => this.leaveSentinels(), READ_TIMEOUT_MS).unref();
  }

  close(): void {
    this.closed = true;
    this.socket?.destroy();
    this.leaveSentinels();
  }

  private leaveSentinels(): void {
    for (const sentinel of this.sentinels.splice(0)) sentinel.disconnect();
  }

  private readonly onError = (error: NodeJS.ErrnoException): void => {
    if (!this.closed && TLS_CODES.test(error.code ?? '')) this.onReason(sanitize(error));
  };
}
