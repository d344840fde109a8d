// A cursor is the text with which a subscriber says where to resume. In format 1 it is `1`, followed by `.<topic's
// digest>.<position>` for each topic.
import { createHash } from 'node:crypto';
import { deliveryOf } from '../core/lookup';
import { PubSubError } from '../errors';
import { formatPosition, parsePosition, type Position } from './position';

const VERSION = '1';
const DIGEST_LENGTH = 8;
const MAX_LENGTH_PER_TOPIC = DIGEST_LENGTH + 40;

/**
 * The cursor of a payload that came from a durable topic: subscribing `after` it gives every later message of that
 * topic. It is `undefined` for a copy, a primitive, or a message that isn't in the history.
 */
export function cursorOf(payload: unknown): string | undefined {
  return deliveryOf(payload)?.meta.cursor;
}

/** @internal Returns the hash that stands for a topic in a cursor. It is short, and hides the name from clients. */
export function digestOf(topic: string): string {
  return createHash('sha256').update(topic).digest('base64url').slice(0, DIGEST_LENGTH);
}

/** @internal Returns the cursor for a position in one topic. */
export function cursorAt(digest: string, position: Position): string {
  return `${VERSION}.${digest}.${formatPosition(position)}`;
}

/** @internal Returns the cursor for any number of topics, given their positions by their digests. */
export function formatCursor(positions: Map<string, Position>): string {
  return [
    VERSION,
    ...[...positions].map(([digest, position]) => `${digest}.${formatPosition(position)}`),
  ].join('.');
}

/** @internal Reads a client's cursor for at most `topics` topics, or throws `INVALID_CURSOR`. */
export function parseCursor(cursor: unknown, topics: number): Map<string, Position> {
  if (typeof cursor !== 'string') throw invalidCursor('is not a string');
  if (cursor.length > (topics + 1) * MAX_LENGTH_PER_TOPIC) throw invalidCursor('is too long');
  const [version, ...parts] = cursor.split('.');
  if (version !== VERSION) throw invalidCursor('is not one that this version gives out');
  const positions = new Map<string, Position>();
  for (let index = 0; index < parts.length; index += 2) {
    const position = parsePosition(parts[index + 1] ?? '');
    if (!position || positions.has(parts[index]!)) throw invalidCursor('is malformed');
    positions.set(parts[index]!, position);
  }
  return positions;
}

/** @internal Makes an `INVALID_CURSOR` error. The message leaves out the cursor, which is untrusted text. */
export function invalidCursor(fault: string): PubSubError {
  return new PubSubError('INVALID_CURSOR', `The cursor ${fault}`);
}
