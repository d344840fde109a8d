// The body of a revocation or an invalidation, in format 1. src/FORMATS.md specifies it.
import { isObject } from '../util/check';

const VERSION = 1;

/** One call of `revoke` or `invalidate`. */
export interface TagMessage {
  /** The random id of the engine that made the call. */
  readonly from: string;
  readonly tags: readonly string[];
}

export function encodeTagMessage({ from, tags }: TagMessage): string {
  return JSON.stringify({ v: VERSION, from, tags });
}

/** A body without tags. No engine can read it as a message, so each acts as if it had missed some. */
export function encodeLoss(from: string): string {
  return JSON.stringify({ v: VERSION, from });
}

/** Returns `undefined` if the text is damaged, or in a format that this release doesn't know. */
export function decodeTagMessage(text: string): TagMessage | undefined {
  let body: unknown;
  try {
    body = JSON.parse(text);
  } catch {
    return undefined;
  }
  if (!isObject(body) || body.v !== VERSION || typeof body.from !== 'string') return undefined;
  const { from, tags } = body;
  return Array.isArray(tags) && tags.every((tag) => typeof tag === 'string') ? { from, tags } : undefined;
}
