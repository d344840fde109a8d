// All that we use of the private API of ws.
//
// Frames are written straight to the TCP or TLS connection, which spares an encoding and a write for each message, and
// lets a frame hold data that was compressed once for all subscribers.
//
// ws keeps a deflater and an inflater for each socket, of about 300 kB together, even if it resets them after every
// message. Its extension's two methods are replaced so that it keeps neither.
//
// The size of a message that is still arriving has no public source. The bytes that were read don't give it, because a
// compressed message can be a thousand times as large, and `maxRetainedBytes` must count it.
import { Writable } from 'node:stream';
import type { WebSocket } from 'ws';

type ZlibCall<Data> = (data: Data, fin: boolean, done: (error: Error | null, output: Buffer) => void) => void;

/** One socket's `permessage-deflate`. */
export interface DeflateExtension {
  /** What has been negotiated. */
  readonly params: {
    server_no_context_takeover?: boolean;
    client_no_context_takeover?: boolean;
    server_max_window_bits?: number;
  };
  _threshold: number;
  _inflate: { close(): void } | null;
  compress: ZlibCall<Buffer | string>;
  decompress: ZlibCall<Buffer>;
}

interface WsInternals {
  _socket?: unknown;
  _isServer?: unknown;
  _extensions?: Record<string, DeflateExtension | undefined>;
  _sender?: { _bufferedBytes?: unknown };
  _receiver?: { _bufferedBytes?: number; _messageLength?: number; writableLength?: number };
}

/** The last function that was recognised as the `send` of ws itself. */
let stockSend: unknown;

/** Returns the connection beneath a socket, if frames may be written to it. */
export function rawStreamOf(socket: WebSocket): Writable | undefined {
  const { _socket: stream, _isServer: isServer } = socket as WsInternals;
  return stream instanceof Writable && isServer === true ? stream : undefined;
}

/** Whether no tracer or spy has wrapped `socket.send`, which can happen at any time. */
export function hasStockSend(socket: WebSocket): boolean {
  const { send } = socket as { send: object };
  return send === stockSend || recogniseSend(send);
}

/** Whether ws holds back no message, which a frame that bypasses `send` would overtake. */
export function isSenderIdle(socket: WebSocket): boolean {
  return (socket as WsInternals)._sender?._bufferedBytes === 0;
}

export function deflateExtensionOf(socket: WebSocket): DeflateExtension | undefined {
  return (socket as WsInternals)._extensions?.['permessage-deflate'];
}

/** Frees the inflater after each message. ws makes another for the next one. */
export function releaseInflaters(extension: DeflateExtension): void {
  const { decompress } = extension;
  extension.decompress = (data, fin, done) => {
    decompress.call(extension, data, fin, (error, output) => {
      if (fin && !error) {
        extension._inflate?.close();
        extension._inflate = null;
      }
      done(error, output);
    });
  };
}

/** The application's copy of ws may not be the one that we would import, so its `send` is known by its source. */
function recogniseSend(send: object): boolean {
  const isStock = Function.prototype.toString.call(send).includes('this._sender.send(');
  if (isStock) stockSend = send;
  return isStock;
}

/** The bytes that ws holds of the message that is arriving, after decompression. */
export function unfinishedBytesOf(socket: WebSocket): number {
  const { _receiver: receiver } = socket as WsInternals;
  return (receiver?._bufferedBytes ?? 0) + (receiver?._messageLength ?? 0);
}

/** Whether ws is still decompressing what it has read, so that the unfinished message may grow with no more input. */
export function isDecompressing(socket: WebSocket): boolean {
  return socket.extensions !== '' && Boolean((socket as WsInternals)._receiver?.writableLength);
}
