// Writes WebSocket frames straight to the TCP or TLS connection. That spares an encoding and a write for each message,
// but relies on the private API of ws, all of which is used here. `SocketWriter` falls back on `socket.send`.
import { Writable } from 'node:stream';
import type { WebSocket } from 'ws';

/** The first byte of a text frame that holds a whole message (RFC 6455, section 5.2). */
const FINAL_TEXT_FRAME = 0x81;
const MAX_7_BIT_LENGTH = 125;
const MAX_16_BIT_LENGTH = 0xffff;
const HAS_16_BIT_LENGTH = 126;
const HAS_64_BIT_LENGTH = 127;

interface Internals {
  _socket?: unknown;
  _isServer?: unknown;
  _sender?: { _bufferedBytes?: unknown };
}

/** The last function that was recognised as the `send` of ws itself. */
let stockSend: unknown;

/** Returns the connection beneath a socket, if plain frames may be written to it. Compression rules that out. */
export function rawStreamOf(socket: WebSocket): Writable | undefined {
  const { _socket: stream, _isServer: isServer } = socket as Internals;
  return stream instanceof Writable && isServer === true && socket.extensions === '' ? stream : undefined;
}

/**
 * Whether a frame may bypass `socket.send` now. It may not while ws holds back an earlier message, or if a tracer or a
 * spy has wrapped `send`, which can happen at any time.
 */
export function mayBypassSend(socket: WebSocket): boolean {
  const { send, _sender: sender } = socket as Internals & { send: object };
  return (send === stockSend || recogniseSend(send)) && sender?._bufferedBytes === 0;
}

/** The application's copy of ws may not be the one that we would import, so its `send` is known by its source. */
function recogniseSend(send: object): boolean {
  const isStock = Function.prototype.toString.call(send).includes('this._sender.send(');
  if (isStock) stockSend = send;
  return isStock;
}

/**
 * Allocates the start of a text frame whose message has `length` bytes, and fills in the header. The caller writes the
 * first `room` bytes of the message to the end of the buffer.
 */
export function allocateFrame(length: number, room: number): Buffer {
  const headerLength = length <= MAX_7_BIT_LENGTH ? 2 : length <= MAX_16_BIT_LENGTH ? 4 : 10;
  const frame = Buffer.allocUnsafe(headerLength + room);
  frame[0] = FINAL_TEXT_FRAME;
  if (length <= MAX_7_BIT_LENGTH) {
    frame[1] = length;
  } else if (length <= MAX_16_BIT_LENGTH) {
    frame[1] = HAS_16_BIT_LENGTH;
    frame.writeUInt16BE(length, 2);
  } else {
    frame[1] = HAS_64_BIT_LENGTH;
    frame.writeBigUInt64BE(BigInt(length), 2);
  }
  return frame;
}
