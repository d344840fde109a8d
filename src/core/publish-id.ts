import { isObject, misuse } from '../util/check';

const MAX_ID_BYTES = 256;

/**
 * Reads the `id` from the third argument of `publish`. A number stands for its digits. An argument that isn't an
 * object is ignored, because callers such as `forEach` pass one without meaning to.
 */
export function readPublishId(options: unknown): string | undefined {
  const id = isObject(options) ? options.id : undefined;
  if (id == null) return undefined;
  if (typeof id === 'number' && Number.isFinite(id)) return String(id);
  if (typeof id !== 'string') throw misuse('id', 'a string or a finite number', id);
  const bytes = Buffer.byteLength(id);
  if (bytes > MAX_ID_BYTES)
    throw new TypeError(`id must have at most ${MAX_ID_BYTES} bytes, but has ${bytes}`);
  // UTF-8 turns every such half into U+FFFD, so two different ids would count as one.
  if (!id.isWellFormed()) throw new TypeError('id must not contain half of a surrogate pair');
  return id;
}
