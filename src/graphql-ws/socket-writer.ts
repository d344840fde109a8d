import type { Writable } from 'node:stream';
import type { WebSocket } from 'ws';
import { nextTick } from '../util/timers';

/** Past this many unsent bytes, a sender waits for its message to go out before it sends another. */
const WAIT_FOR_DRAIN_BYTES = 64 * 1024;
/** Past this many, the client isn't read either: each of its pings and requests would add an answer. */
const PAUSE_READING_BYTES = 4 * 2 ** 20;

let corked: SocketWriter[] = [];

/** The sending side of one WebSocket. It makes one write of all that is sent in a tick. */
export class SocketWriter {
  private isCorked = false;

  constructor(
    private readonly socket: WebSocket,
    /** The connection under the socket. */
    private readonly stream: Writable | undefined,
  ) {
    // A hook may terminate the socket within the tick, and what was sent before that must still go out.
    const terminate = socket.terminate.bind(socket);
    socket.terminate = () => {
      this.uncork();
      terminate();
    };
  }

  /** Gives a promise only if the sender must wait. It never rejects: a socket that fails also closes. */
  send(text: string): Promise<void> | undefined {
    const { socket } = this;
    if (socket.readyState !== socket.OPEN) return undefined;
    if (!this.isCorked) this.cork();
    const unsent = socket.bufferedAmount + text.length;
    if (unsent >= WAIT_FOR_DRAIN_BYTES) return this.sendAndWait(text, unsent >= PAUSE_READING_BYTES);
    socket.send(text);
    return undefined;
  }

  private sendAndWait(text: string, deaf: boolean): Promise<void> {
    const { socket } = this;
    if (deaf) socket.pause();
    return new Promise((resolve) =>
      socket.send(text, () => {
        if (deaf) socket.resume();
        resolve();
      }),
    );
  }

  private cork(): void {
    this.isCorked = true;
    this.stream?.cork();
    if (corked.push(this) === 1) nextTick(SocketWriter.uncorkAll);
  }

  private uncork(): void {
    if (!this.isCorked) return;
    this.isCorked = false;
    this.stream?.uncork();
  }

  private static uncorkAll(this: void): void {
    const outlets = corked;
    corked = [];
    for (const outlet of outlets) outlet.uncork();
  }
}
