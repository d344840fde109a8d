import type { Writable } from 'node:stream';
import type { WebSocket } from 'ws';
import { nextTick } from '../util/timers';

/** With this much unsent, a sender waits for its message to go out before it sends another. */
const WAIT_FOR_DRAIN_BYTES = 64 * 1024;
/** With this much unsent, stop reading from the client, because each ping or request would queue another reply. */
const PAUSE_READING_BYTES = 4 * 2 ** 20;

let corkedWriters: SocketWriter[] = [];

/** Sends messages on one WebSocket, with backpressure. All the messages of one tick go out in a single write. */
export class SocketWriter {
  private isCorked = false;

  constructor(
    private readonly socket: WebSocket,
    /** The TCP or TLS connection that carries the WebSocket. */
    private readonly stream: Writable | undefined,
  ) {
    // A hook may terminate the socket within the tick, and what was sent before that must still go out.
    const terminate = socket.terminate.bind(socket);
    socket.terminate = () => {
      this.uncork();
      terminate();
    };
  }

  /**
   * Sends a message, and returns a promise only if the sender must wait. The promise never rejects, because a socket
   * that fails also closes, which ends its subscriptions.
   */
  send(text: string): Promise<void> | undefined {
    const { socket } = this;
    if (socket.readyState !== socket.OPEN) return undefined;
    if (!this.isCorked) this.cork();
    const unsent = socket.bufferedAmount + text.length;
    if (unsent >= WAIT_FOR_DRAIN_BYTES) return this.sendAndWait(text, unsent >= PAUSE_READING_BYTES);
    socket.send(text);
    return undefined;
  }

  private sendAndWait(text: string, pauseReading: boolean): Promise<void> {
    const { socket } = this;
    if (pauseReading) socket.pause();
    return new Promise((resolve) =>
      socket.send(text, () => {
        if (pauseReading) socket.resume();
        resolve();
      }),
    );
  }

  private cork(): void {
    this.isCorked = true;
    this.stream?.cork();
    if (corkedWriters.push(this) === 1) nextTick(SocketWriter.uncorkAll);
  }

  private uncork(): void {
    if (!this.isCorked) return;
    this.isCorked = false;
    this.stream?.uncork();
  }

  private static uncorkAll(this: void): void {
    const writers = corkedWriters;
    corkedWriters = [];
    for (const writer of writers) writer.uncork();
  }
}
