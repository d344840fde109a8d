import type { Writable } from 'node:stream';
import type { WebSocket } from 'ws';
import { bytesOf, jsonOf } from '../execution/shared-data';
import { nextTick } from '../util/timers';
import { hasFlowControl, sendOrTerminate } from './bun-sockets';
import { allocateFrame, mayBypassSend, rawStreamOf } from './raw-frames';

/** With this much unsent, a sender waits for its message to go out before it sends another. */
const WAIT_FOR_DRAIN_BYTES = 64 * 1024;
/** With this much unsent, stop reading from the client, because each ping or request would queue another reply. */
const PAUSE_READING_BYTES = 4 * 2 ** 20;
/** Shared data up to this size is copied into each socket's frame. Larger data is written from its one buffer. */
const MAX_COPIED_BYTES = 2048;

let corkedWriters: SocketWriter[] = [];

/**
 * Sends messages on one WebSocket, with backpressure. All the messages of one tick go out in a single write.
 *
 * The methods that send return a promise only if the sender must wait. That promise never rejects, because a socket
 * that fails also closes, which ends its subscriptions.
 */
export class SocketWriter {
  /** Whether the socket isn't being read, because the client has too much left to read itself. */
  hasPausedReading = false;
  /** Set in each tick in which something is sent. `drain` clears it, to see whether the socket has gone quiet. */
  hasWritten = false;
  private isCorked = false;
  /** The TCP or TLS connection that carries the WebSocket. */
  private readonly stream: Writable | undefined;
  private readonly takesRawFrames: boolean;

  constructor(
    private readonly socket: WebSocket,
    requestStream: Writable | undefined,
  ) {
    const rawStream = rawStreamOf(socket);
    this.stream = rawStream ?? requestStream;
    this.takesRawFrames = rawStream !== undefined;
    // A hook may terminate the socket within the tick, and what was sent before that must still go out.
    // oxlint-disable-next-line typescript/unbound-method -- it is called on the socket
    const { terminate } = socket;
    socket.terminate = () => {
      this.uncork();
      terminate.call(this.socket);
    };
  }

  /** Sends a message. */
  send(text: string): Promise<void> | undefined {
    if (!this.prepare()) return undefined;
    if (!this.mayWriteFrames()) return this.write(text);
    const length = Buffer.byteLength(text);
    const frame = allocateFrame(length, length);
    frame.write(text, frame.length - length);
    return this.write(frame);
  }

  /** Sends the message that consists of `before`, the JSON of shared `data`, and `after`. */
  sendShared(before: string, data: object, after: string): Promise<void> | undefined {
    if (!this.prepare()) return undefined;
    if (!this.mayWriteFrames()) return this.write(before + jsonOf(data) + after);
    const body = bytesOf(data);
    const beforeLength = Buffer.byteLength(before);
    const length = beforeLength + body.length + Buffer.byteLength(after);
    const room = body.length > MAX_COPIED_BYTES ? beforeLength : length;
    const frame = allocateFrame(length, room);
    const start = frame.length - room;
    frame.write(before, start);
    if (room < length) {
      this.stream!.write(frame);
      this.stream!.write(body);
      return this.write(Buffer.from(after));
    }
    frame.set(body, start + beforeLength);
    frame.write(after, start + beforeLength + body.length);
    return this.write(frame);
  }

  /** Holds back the socket's writes until the end of the tick. Returns false if nothing can be sent any more. */
  private prepare(): boolean {
    const { socket } = this;
    if (socket.readyState !== socket.OPEN) return false;
    if (!this.isCorked) this.cork();
    return true;
  }

  private mayWriteFrames(): boolean {
    return this.takesRawFrames && mayBypassSend(this.socket);
  }

  /** Writes the bytes of a frame to the connection, or gives the text of a message to ws. */
  private write(chunk: Buffer | string): Promise<void> | undefined {
    if (typeof chunk === 'string' && !hasFlowControl(this.socket)) {
      sendOrTerminate(this.socket, chunk);
      return undefined;
    }
    const unsent = this.socket.bufferedAmount + chunk.length;
    if (unsent >= WAIT_FOR_DRAIN_BYTES) return this.writeAndWait(chunk, unsent >= PAUSE_READING_BYTES);
    if (typeof chunk === 'string') this.socket.send(chunk);
    else this.stream!.write(chunk);
    return undefined;
  }

  private writeAndWait(chunk: Buffer | string, pauseReading: boolean): Promise<void> {
    const { socket } = this;
    if (pauseReading) socket.pause();
    this.hasPausedReading ||= pauseReading;
    return new Promise((resolve) => {
      const onWritten = (): void => {
        if (pauseReading) {
          this.hasPausedReading = false;
          socket.resume();
        }
        resolve();
      };
      if (typeof chunk === 'string') socket.send(chunk, onWritten);
      else this.stream!.write(chunk, onWritten);
    });
  }

  private cork(): void {
    this.isCorked = this.hasWritten = true;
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
