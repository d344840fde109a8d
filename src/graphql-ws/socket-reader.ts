import type { Socket } from 'node:net';
import type { MessagePacer, PacedClient } from '../server/limits/message-pacer';
import { startTimeout } from '../util/timers';
import { hasFlowControl } from './bun-sockets';
import { isDecompressing, unfinishedBytesOf } from './ws-internals';
import type { WsSocket } from './ws-socket';

/** After a read of this size, there is probably more. The socket waits for a later turn with it. */
const LARGE_READ_BYTES = 32 * 1024;
const DECOMPRESSION_POLL_MS = 5;
/** ws answers each ping frame by itself, and older versions queue those answers without a limit. */
const MAX_UNREAD_PONGS = 1000;

/** What a reader needs of its `ClientConnection`. */
interface ReaderOwner extends PacedClient {
  readonly socket: WsSocket;
}

/** Watches the bytes and control frames that one client sends, and notes whether the client is still there. */
export class SocketReader {
  private unfinishedBytes = 0;
  private isPolling = false;
  private unreadPongs = 0;
  /** The socket's `signsOfLife` when the last ping was due. */
  private signsOfLifeAtPing = -1;

  constructor(
    private readonly owner: ReaderOwner,
    private readonly pacer: MessagePacer,
    stream: Socket | undefined,
  ) {
    // ws has added its own listener first, so it has taken in a chunk by the time that this one is called.
    if (hasFlowControl(owner.socket.ws) && stream?.listenerCount('data'))
      stream.on('data', this.onData.bind(this));
  }

  /** A ping frame has arrived, and ws has answered it. */
  onPing(): void {
    const { ws } = this.owner.socket;
    if (ws.bufferedAmount === 0) this.unreadPongs = 0;
    else if (++this.unreadPongs > MAX_UNREAD_PONGS) ws.terminate();
  }

  /** A pong frame has arrived, so the client is reading. */
  onPong(): void {
    this.owner.socket.signsOfLife++;
    this.unreadPongs = Math.max(this.unreadPongs - MAX_UNREAD_PONGS / 10, 0);
  }

  /** Pings the client. If it has shown no sign of life since the last ping, terminates it and returns false. */
  keepAlive(): boolean {
    const { socket } = this.owner;
    // A socket isn't read while its messages wait for the server's own turn.
    const isAlive =
      socket.signsOfLife !== this.signsOfLifeAtPing ||
      (this.pacer.hasBacklog(this.owner) && !this.owner.isCongested);
    if (!isAlive) socket.terminate();
    else if (socket.isOpen) {
      this.signsOfLifeAtPing = socket.signsOfLife;
      socket.ping();
    }
    return isAlive;
  }

  /** Goes on with the client's waiting messages, if it has room for their answers. */
  wake(): void {
    if (!this.owner.isCongested) this.pacer.wake(this.owner);
  }

  discard(): void {
    this.pacer.discard(this.owner);
  }

  /** Counts the message that is arriving toward the client's memory, or releases it if the socket has closed. */
  countUnfinished(): void {
    const { ws } = this.owner.socket;
    const isClosed = ws.readyState === ws.CLOSED;
    const change = (isClosed ? 0 : unfinishedBytesOf(ws)) - this.unfinishedBytes;
    this.unfinishedBytes += change;
    this.owner.memory.add(change);
    if (isClosed || this.isPolling || !isDecompressing(ws)) return;
    this.isPolling = true;
    startTimeout(() => {
      this.isPolling = false;
      this.countUnfinished();
    }, DECOMPRESSION_POLL_MS);
  }

  private onData(chunk: Buffer): void {
    this.owner.socket.signsOfLife++;
    this.countUnfinished();
    if (chunk.length >= LARGE_READ_BYTES) this.pacer.rest(this.owner);
  }
}
