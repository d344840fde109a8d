import type { WebSocket } from 'ws';
import { joinParts, type MessagePart } from '../server/parts';
import { type Deflater, MIN_COMPRESSED_BYTES, storedBlock } from './deflater';
import { binaryOf, frameHeader, plainFrame } from './frames';
import { type DeflateExtension, deflateExtensionOf, releaseInflaters } from './ws-internals';

/** The longest message that is compressed on the event loop. It fits in one stored block, and between two pings. */
const MAX_IMMEDIATE_BYTES = 16 * 1024;
/** The default of ws. A shorter message isn't worth compressing for one client alone. */
const OWN_THRESHOLD = 1024;
/** A message leaves out the last four bytes of the empty block that ends it (RFC 7692, section 7.2.1). */
const OMITTED_BYTES = 4;
/** All that is left of that block. */
const LAST_BYTE = '\0';
const MAX_WINDOW_BITS = 15;

/**
 * Compresses one socket's messages, and keeps no zlib state. A short message becomes a frame at once. Any other goes
 * through `send`, so that ws keeps it in order with later messages, pings and the close while the thread pool works.
 */
export class Compressor {
  /**
   * What the socket's unsent data lacks of the full length of its large shared parts. The limit on unsent data takes
   * that full length off, to count it once for all sockets.
   */
  savedBytes = 0;

  /** Takes over a socket's compression, as far as what it has negotiated allows. */
  static attach(ws: WebSocket, deflaterFor: (windowBits: number) => Deflater): Compressor | undefined {
    const extension = deflateExtensionOf(ws);
    if (extension?.params.client_no_context_takeover) releaseInflaters(extension);
    if (!extension?.params.server_no_context_takeover) return undefined;
    return new Compressor(
      ws,
      extension,
      deflaterFor(extension.params.server_max_window_bits ?? MAX_WINDOW_BITS),
    );
  }

  private constructor(
    private readonly ws: WebSocket,
    private readonly extension: DeflateExtension,
    readonly deflater: Deflater,
  ) {
    extension.compress = (data, fin, done) => void this.compressLater(data, fin, done);
  }

  /** Returns the frame of a message of `length` bytes, or nothing if it would hold the event loop. */
  frame(parts: readonly MessagePart[], length: number): string | undefined {
    if (length > MAX_IMMEDIATE_BYTES) return undefined;
    const { threshold } = this.deflater.options;
    if (length < (threshold ?? 0)) return plainFrame(parts, length);
    let sharedBytes = 0;
    for (const part of parts) if (isCompressedOnce(part)) sharedBytes += part.length;
    const ownBytes = length - sharedBytes;
    if (sharedBytes > 0 && (ownBytes < OWN_THRESHOLD || ownBytes < sharedBytes))
      return this.splice(parts, length);
    if (length < (threshold ?? OWN_THRESHOLD)) return plainFrame(parts, length);
    const segment = this.deflater.compressNow(joinParts(parts))?.slice(0, -OMITTED_BYTES);
    return segment && frameHeader(segment.length, true) + segment;
  }

  /** Sends one fragment of a message of `length` bytes. */
  sendFragment(bytes: Buffer, length: number, fin: boolean, onWritten: (() => void) | undefined): void {
    const { extension, deflater } = this;
    const { _threshold: threshold } = extension;
    const compress = length >= threshold;
    const shared = compress ? deflater.sharedSlice(bytes) : undefined;
    // ws would compare its threshold with the first fragment alone.
    extension._threshold = 0;
    this.ws.send(bytes, { binary: false, compress, fin }, (error) => {
      if (shared && !error) this.savedBytes -= shared.savedBytes;
      onWritten?.();
    });
    extension._threshold = threshold;
  }

  /** ws calls this for each fragment that it sends compressed, one at a time. */
  private async compressLater(...[data, fin, done]: Parameters<DeflateExtension['compress']>): Promise<void> {
    const { deflater, ws } = this;
    const bytes = typeof data === 'string' ? Buffer.from(data) : data;
    const segment = await deflater.compressLater(bytes, () => ws.readyState !== ws.CLOSED);
    this.savedBytes += deflater.sharedSlice(bytes)?.savedBytes ?? 0;
    done(null, fin ? segment.subarray(0, -OMITTED_BYTES) : segment);
  }

  /** Puts the segment of each shared part into a frame, and what lies between them into stored blocks. */
  private splice(parts: readonly MessagePart[], length: number): string | undefined {
    let payload = '';
    let between = '';
    for (const part of parts) {
      if (!isCompressedOnce(part)) {
        between += binaryOf(part);
        continue;
      }
      const segment = this.deflater.compressShared(part);
      if (!segment) return undefined;
      payload += storedBlock(between) + segment;
      between = '';
    }
    payload += storedBlock(between) + LAST_BYTE;
    return payload.length < length ? frameHeader(payload.length, true) + payload : plainFrame(parts, length);
  }
}

function isCompressedOnce(part: MessagePart): part is Buffer {
  return typeof part !== 'string' && part.length >= MIN_COMPRESSED_BYTES;
}
