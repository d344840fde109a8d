import type { Writable } from 'node:stream';
import type { WebSocket } from 'ws';
import { byteLengthOf, isLarge, type MessagePart, runsOf } from '../server/parts';
import type { CloseReason, Socket } from '../server/socket';
import { microtask } from '../util/timers';
import { hasFlowControl, sendOrTerminate } from './bun-sockets';
import { Compressor } from './compressor';
import { type Deflater, slice } from './deflater';
import { frameHeader, plainFrame } from './frames';
import { closeFrame } from './protocol';
import { hasStockSend, isSenderIdle, rawStreamOf } from './ws-internals';

/** What all the sockets of one server have in common. */
export interface SocketSettings {
  /** The most data between two pings. */
  readonly bytesPerPing: number;
  readonly isProd: boolean;
  readonly deflaterFor: (windowBits: number) => Deflater;
}

/**
 * A WebSocket of ws, as the server's socket. All the messages of one tick go out in a single write.
 *
 * A ping reaches the client only after everything that was sent before it, which on a slow link can take minutes. So
 * pings are spread through the data, and through a long message, and a client that is reading keeps answering them.
 */
export class WsSocket implements Socket {
  signsOfLife = 0;
  /** What takes in the client's messages. It holds them back while the client doesn't read. */
  reader: { wake(): void; discard(): void } | undefined = undefined;
  /** The TCP or TLS connection that carries the WebSocket. */
  private readonly stream: Writable | undefined;
  private readonly compressor: Compressor | undefined;
  private readonly takesRawFrames: boolean;
  private isCorked = false;
  private bytesSincePing = 0;

  constructor(
    readonly ws: WebSocket,
    requestStream: Writable | undefined,
    private readonly settings: SocketSettings,
  ) {
    const rawStream = rawStreamOf(ws);
    this.stream = rawStream ?? requestStream;
    this.compressor = rawStream && Compressor.attach(ws, settings.deflaterFor);
    // Where a message may refer to earlier ones, only ws can compress it.
    this.takesRawFrames = rawStream !== undefined && (this.compressor !== undefined || ws.extensions === '');
    // A hook may terminate the socket within the tick, and what was sent before that must still go out.
    // oxlint-disable-next-line typescript/unbound-method -- it is called on the socket
    const { terminate } = ws;
    ws.terminate = () => {
      this.flush();
      terminate.call(this.ws);
    };
  }

  get isOpen(): boolean {
    return this.ws.readyState === this.ws.OPEN;
  }

  get bufferedBytes(): number {
    return hasFlowControl(this.ws) ? this.ws.bufferedAmount + (this.compressor?.savedBytes ?? 0) : 0;
  }

  get takesSharedData(): boolean {
    return this.takesRawFrames && hasStockSend(this.ws);
  }

  write(text: string, onWritten?: () => void): void {
    this.cork();
    if (!hasFlowControl(this.ws)) {
      sendOrTerminate(this.ws, text);
      return onWritten && microtask(onWritten);
    }
    if (this.takesSharedData) return this.writeShared([text], onWritten);
    const length = Buffer.byteLength(text);
    if (length > this.settings.bytesPerPing) return this.writeInFragments([text], length, onWritten);
    this.makeWayFor(length);
    if (onWritten) this.ws.send(text, onWritten);
    else this.ws.send(text);
  }

  writeShared(parts: readonly MessagePart[], onWritten?: () => void): void {
    this.cork();
    const length = byteLengthOf(parts);
    if (length > this.settings.bytesPerPing || !isSenderIdle(this.ws))
      return this.writeInFragments(parts, length, onWritten);
    if (this.compressor) return this.writeCompressed(this.compressor, parts, length, onWritten);
    this.makeWayFor(length);
    if (!parts.some(isLarge)) return this.writeFrame(plainFrame(parts, length), onWritten);
    this.writeFrame(frameHeader(length));
    const runs = runsOf(parts);
    for (const run of runs) this.stream!.write(run.bytes, run === runs.at(-1) ? onWritten : undefined);
  }

  flush(): void {
    if (!this.isCorked) return;
    this.isCorked = false;
    this.stream?.uncork();
  }

  onProgress(): void {
    // Taking data is the client's only sign of life while it isn't read.
    if (this.ws.isPaused) this.signsOfLife++;
    this.reader?.wake();
  }

  close(reason: CloseReason, cause?: unknown): void {
    this.ws.close(...closeFrame(reason, cause, this.settings.isProd));
    // After a crash, graphql-ws still handles the messages that have come.
    if (reason !== 'crashed') this.reader?.discard();
  }

  terminate(): void {
    this.ws.terminate();
  }

  ping(): void {
    this.bytesSincePing = 0;
    this.ws.ping();
  }

  private cork(): void {
    if (!this.isCorked) this.stream?.cork();
    this.isCorked = true;
  }

  /** Sends a ping first, if the next one would otherwise be too far behind the last. */
  private makeWayFor(length: number): void {
    if (this.bytesSincePing + length > this.settings.bytesPerPing) this.ping();
    this.bytesSincePing += length;
  }

  /** Writes a binary string. What may have to wait for a slow client is kept outside the heap. */
  private writeFrame(frame: string, onWritten?: () => void): void {
    const stream = this.stream!;
    if (onWritten || stream.writableLength > 0) stream.write(Buffer.from(frame, 'latin1'), onWritten);
    else stream.write(frame, 'latin1');
  }

  private writeCompressed(
    compressor: Compressor,
    parts: readonly MessagePart[],
    length: number,
    onWritten: (() => void) | undefined,
  ): void {
    const frame = compressor.frame(parts, length);
    if (!frame) return this.writeInFragments(parts, length, onWritten);
    this.makeWayFor(frame.length);
    if (!onWritten) return this.writeFrame(frame);
    // The frame is a copy, so all of it must count as this socket's own.
    const sharedBytes = byteLengthOf(parts.filter(isLarge));
    compressor.savedBytes += sharedBytes;
    this.writeFrame(frame, () => {
      compressor.savedBytes -= sharedBytes;
      onWritten();
    });
  }

  /** Sends one message through ws, in as many frames as it needs, because a ping can come only between two frames. */
  private writeInFragments(
    parts: readonly MessagePart[],
    length: number,
    onWritten: (() => void) | undefined,
  ): void {
    const { compressor } = this;
    const { bytesPerPing } = this.settings;
    const fragments = runsOf(parts).flatMap(({ bytes, isShared }) =>
      isShared && compressor ? compressor.deflater.slice(bytes, bytesPerPing) : slice(bytes, bytesPerPing),
    );
    for (const [index, fragment] of fragments.entries()) {
      const fin = index === fragments.length - 1;
      this.makeWayFor(fragment.length);
      if (compressor) compressor.sendFragment(fragment, length, fin, fin ? onWritten : undefined);
      else this.ws.send(fragment, { binary: false, fin }, fin ? onWritten : undefined);
    }
  }
}
