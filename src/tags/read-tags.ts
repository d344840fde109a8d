import { misuse } from '../util/check';

const MAX_TAGS = 10_000;
/** The longest tag. */
export const MAX_TAG_BYTES = 1024;

/** Reads one tag or a list of them. A number, such as an id, stands for its digits. */
export function readTags(given: unknown): string[] {
  const list: unknown[] = Array.isArray(given) ? given : [given];
  if (list.length > MAX_TAGS) throw new TypeError(`There may be ${MAX_TAGS} tags, but got ${list.length}`);
  return [...new Set(Array.from(list, readTag))];
}

function readTag(tag: unknown): string {
  if (Number.isFinite(tag)) return String(tag);
  if (typeof tag !== 'string') throw misuse('A tag', 'a string', tag);
  const bytes = Buffer.byteLength(tag);
  if (bytes > MAX_TAG_BYTES) throw new TypeError(`A tag may have ${MAX_TAG_BYTES} bytes, but got ${bytes}`);
  return tag;
}
