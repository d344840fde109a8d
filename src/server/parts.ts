// A message that is partly the same for many clients is a list of parts, so that the common ones are encoded once.

/** A string is one client's own text. A buffer is UTF-8 that many send, and is the very same object for all of them. */
export type MessagePart = string | Buffer;

/** A buffer that `isLarge` has accepted. One that it refuses may still be a buffer. */
type LargePart = Buffer & { readonly isLarge: true };

/** A stretch of a message that is written from one buffer. */
interface ByteRun {
  readonly bytes: Buffer;
  readonly isShared: boolean;
}

/** A socket may copy a shared part up to this size into its own buffers. */
export const MAX_COPIED_BYTES = 2048;

/** Whether a part is written from its one buffer, and so counts once toward the limit on unsent data. */
export function isLarge(part: MessagePart): part is LargePart {
  return typeof part !== 'string' && part.length > MAX_COPIED_BYTES;
}

export function byteLengthOf(parts: readonly MessagePart[]): number {
  let length = 0;
  for (const part of parts) length += typeof part === 'string' ? Buffer.byteLength(part) : part.length;
  return length;
}

export function joinParts(parts: readonly MessagePart[]): Buffer {
  const bytes = Buffer.allocUnsafe(byteLengthOf(parts));
  let offset = 0;
  for (const part of parts)
    offset += typeof part === 'string' ? bytes.write(part, offset) : part.copy(bytes, offset);
  return bytes;
}

/** Returns the large parts as they are, and a copy of what lies between them. No run is empty. */
export function runsOf(parts: readonly MessagePart[]): ByteRun[] {
  const runs: ByteRun[] = [];
  let start = 0;
  for (const [index, part] of parts.entries()) {
    if (!isLarge(part)) continue;
    runs.push(
      { bytes: joinParts(parts.slice(start, index)), isShared: false },
      { bytes: part, isShared: true },
    );
    start = index + 1;
  }
  runs.push({ bytes: joinParts(parts.slice(start)), isShared: false });
  return runs.filter(({ bytes }) => bytes.length > 0);
}
