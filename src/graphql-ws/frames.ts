// The frames of RFC 6455, as binary strings, which have one character for each byte. Node writes such a string from
// its stack, whereas a buffer for each frame is memory outside the heap that the collector has to sweep.
import type { MessagePart } from '../server/parts';

/** The first byte of a text frame that holds a whole message (section 5.2). */
const FINAL_TEXT_FRAME = 0x81;
/** The bit of that byte which says that the message is compressed. */
const RSV1 = 0x40;
const MAX_7_BIT_LENGTH = 125;
const MAX_16_BIT_LENGTH = 0xffff;
const HAS_16_BIT_LENGTH = 126;
const HAS_64_BIT_LENGTH = 127;

const binaryByPart = new WeakMap<Buffer, string>();

/** Returns a part's UTF-8 as a binary string, which is made once for a shared part. */
export function binaryOf(part: MessagePart): string {
  if (typeof part === 'string')
    return Buffer.byteLength(part) === part.length ? part : Buffer.from(part).toString('latin1');
  let binary = binaryByPart.get(part);
  if (binary === undefined) binaryByPart.set(part, (binary = part.toString('latin1')));
  return binary;
}

/** Returns the header of a frame that holds a whole message of `length` bytes. */
export function frameHeader(length: number, isCompressed = false): string {
  const first = isCompressed ? FINAL_TEXT_FRAME | RSV1 : FINAL_TEXT_FRAME;
  if (length <= MAX_7_BIT_LENGTH) return String.fromCharCode(first, length);
  if (length <= MAX_16_BIT_LENGTH)
    return String.fromCharCode(first, HAS_16_BIT_LENGTH, length >> 8, length & 0xff);
  const header = Buffer.from([first, HAS_64_BIT_LENGTH, 0, 0, 0, 0, 0, 0, 0, 0]);
  header.writeBigUInt64BE(BigInt(length), 2);
  return header.toString('latin1');
}

/** Returns the frame that holds these parts as they are. They have `length` bytes together. */
export function plainFrame(parts: readonly MessagePart[], length: number): string {
  let body = '';
  for (const part of parts) body += typeof part === 'string' ? part : binaryOf(part);
  // A text that has as many characters as bytes is ASCII, and so is its own binary string.
  return frameHeader(length) + (body.length === length ? body : parts.map(binaryOf).join(''));
}
