// Format 1: `1`, then `.<topic's digest>.<position>` for each topic.
import { createHash } from 'node:crypto';
import { deliveryOf } from '../core/message-identity';
import { PubSubError } from '../errors';
import { formatPosition, parsePosition, type Position } from './position';

const VERSION = '1';
const DIGEST_LENGTH = 8;
const LONGEST_PLACE = DIGEST_LENGTH + 40;

/**
 * The cursor of a payload that came from a durable topic: subscribing `after` it gives every later message of that
 * topic. It is `undefined` for a copy, a primitive, or a message that isn't in the history.
 */
export function cursorOf(payload: unknown): string | undefined {
  return deliveryOf(payload)?.meta.cursor;
}

/** @internal Stands for a topic in a cursor, which stays short and shows a client no topic's name. */
export function digestOf(topic: string): string {
  return createHash('sha256').update(topic).digest('base64url').slice(0, DIGEST_LENGTH);
}

/** @internal A cursor for one topic. */
export function cursorAt(digest: string, position: Position): string {
  return `${VERSION}.${digest}.${formatPosition(position)}`;
}

/** @internal A cursor for any number of topics, by their digests. */
export function formatCursor(places: Map<string, Position>): string {
  return [VERSION, ...[...places].map(([digest, position]) => `${digest}.${formatPosition(position)}`)].join(
    '.',
  );
}

/** @internal Reads a client's cursor for at most `topics` topics, or throws `INVALID_CURSOR`. */
export function parseCursor(cursor: unknown, topics: number): Map<string, Position> {
  if (typeof cursor !== 'string') throw invalidCursor('is not a string');
  if (cursor.length > (topics + 1) * LONGEST_PLACE) throw invalidCursor('is too long');
  const [version, ...parts] = cursor.split('.');
  if (version !== VERSION) throw invalidCursor('is not one that this version gives out');
  const places = new Map<string, Position>();
  for (let index = 0; index < parts.length; index += 2) {
    const position = parsePosition(parts[index + 1] ?? '');
    if (!position || places.has(parts[index]!)) throw invalidCursor('is malformed');
    places.set(parts[index]!, position);
  }
  return places;
}

/** @internal It never repeats the cursor, which is a client's text. */
export function invalidCursor(fault: string): PubSubError {
  return new PubSubError('INVALID_CURSOR', `The cursor ${fault}`);
}
