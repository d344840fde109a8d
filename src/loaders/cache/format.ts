import { createHash, randomBytes } from 'node:crypto';
import { types } from 'node:util';
import type { Body } from '../../core/delivery';
import { encodeFailed, PubSubError, withPrivateCause } from '../../errors';
import { toBody } from '../../serializers';
import { aString, check, misuse } from '../../util/check';
import { quote } from '../../util/quote';
import { valueKey } from '../value-key';

const VERSION = 1;
const MAX_TAG_LEVELS = 32;
const MAX_VALUE_BYTES = 8 * 2 ** 20;
const DIGEST_LENGTH = 22;
const KIND_LENGTH = 2;

/** The options of `redisCache` that decide how entries are named and encoded. */
interface FormatOptions {
  name: string;
  tags?: ((key: unknown) => string | readonly string[]) | undefined;
  serializer?: ((value: unknown) => string | Uint8Array) | undefined;
  deserializer?: ((body: Buffer) => unknown) | undefined;
}

/**
 * Defines a cache's key names and stored bytes in Redis. An entry starts with the digest of the versions that its
 * tags had when its load began. Then comes `:v` and the serialized value, or `:u` for `undefined`.
 */
export class CacheFormat {
  private readonly prefix: string;

  constructor(private readonly options: FormatOptions) {
    this.prefix = `loaders:${VERSION}:${JSON.stringify(options.name)}:`;
  }

  /** The cache's name, as messages show it. */
  get quotedName(): string {
    return quote(this.options.name);
  }

  entryName(key: unknown, scope: string | undefined): string {
    const owner = scope === undefined ? 'all' : JSON.stringify(scope);
    return escapeEmptyHashTag(`${this.prefix}entry:${owner}:${valueKey(key, unusableKey)}`);
  }

  tagName(tag: unknown): string {
    return this.nameOfPath(levelsOf(tag));
  }

  /** Returns the Redis key of every tag whose invalidation drops this entry: its own tags, and their ancestors. */
  tagNames(key: unknown): string[] {
    const paths = [this.options.tags?.(key) ?? []].flat().map(levelsOf);
    const names = paths.flatMap((levels) => levels.map((_, at) => this.nameOfPath(levels.slice(0, at + 1))));
    return [...new Set(names)].sort();
  }

  digest(versions: string[]): string {
    return createHash('sha256').update(versions.join()).digest('base64url').slice(0, DIGEST_LENGTH);
  }

  /** Returns what follows the digest in a value's entry. Throws `ENCODE_FAILED`. */
  encode(value: unknown): Body {
    return value === undefined ? ':u' : prefixed(':v', this.serialize(value));
  }

  /** Makes a new value from what `encode` gave. Throws `DECODE_FAILED`. */
  decode(encoded: Body): unknown {
    const { deserializer } = this.options;
    if (encodedKindOf(encoded) === ':u') return undefined;
    const body = typeof encoded === 'string' ? encoded.slice(KIND_LENGTH) : encoded.subarray(KIND_LENGTH);
    try {
      return deserializer ? deserializer(Buffer.from(body)) : JSON.parse(body.toString());
    } catch (error) {
      // The error of `JSON.parse` is left out, because its message quotes the cached data.
      throw this.unreadable(deserializer && error);
    }
  }

  /** Returns the entry to store. Throws `MESSAGE_TOO_LARGE`. */
  toEntry(encoded: Body, digest: string): Body {
    if (Buffer.byteLength(encoded) - KIND_LENGTH <= MAX_VALUE_BYTES) return prefixed(digest, encoded);
    const text = `A value for the cache ${this.quotedName} has more than ${MAX_VALUE_BYTES} bytes`;
    throw new PubSubError('MESSAGE_TOO_LARGE', text);
  }

  /**
   * Returns an entry's encoded value, or `undefined` if there is no entry or one of its tags has been invalidated.
   * Throws `DECODE_FAILED`.
   */
  fromEntry(entry: Buffer, digest: string): Buffer | undefined {
    if (entry.length === 0) return undefined;
    const encoded = entry.subarray(DIGEST_LENGTH);
    if (![':u', ':v'].includes(encodedKindOf(encoded))) throw this.unreadable();
    return entry.toString('latin1', 0, DIGEST_LENGTH) === digest ? encoded : undefined;
  }

  private unreadable(cause?: unknown): PubSubError {
    const text = `An entry of the cache ${this.quotedName} could not be read`;
    return withPrivateCause('DECODE_FAILED', text, cause);
  }

  private serialize(value: unknown): Body {
    const { serializer, name } = this.options;
    try {
      const body = serializer ? serializer(value) : toJson(value);
      if (body === undefined) throw misuse('The serialized value', 'a string or bytes', body);
      return toBody(body);
    } catch (cause) {
      throw encodeFailed(`A value for the cache ${quote(name)}`, cause);
    }
  }

  private nameOfPath(levels: string[]): string {
    return escapeEmptyHashTag(`${this.prefix}tag:${JSON.stringify(levels.join('/'))}`);
  }
}

/** Returns new names for keys that belong to no cache and hold no data. */
export function probeNames(count: number): string[] {
  const prefix = `loaders:${VERSION}:probe:${randomBytes(9).toString('base64url')}:`;
  return Array.from({ length: count }, (_, index) => prefix + index);
}

/** JSON would silently empty a `Map` or a `Set`. Either shows as `{}`, so other values are spared the search. */
function toJson(value: unknown): string | undefined {
  const json = JSON.stringify(value) as string | undefined;
  if (!json?.includes('{}')) return json;
  return JSON.stringify(value, (_, item: unknown) => {
    if (types.isMap(item) || types.isSet(item))
      throw new TypeError('JSON has no Map or Set. Give the cache a serializer and a deserializer');
    return item;
  });
}

function prefixed(prefix: string, body: Body): Body {
  return typeof body === 'string' ? prefix + body : Buffer.concat([Buffer.from(prefix), body]);
}

function encodedKindOf(encoded: Body): string {
  return typeof encoded === 'string'
    ? encoded.slice(0, KIND_LENGTH)
    : encoded.toString('latin1', 0, KIND_LENGTH);
}

/**
 * Escapes `{}`, because ioredis sends a name such as `{}a}` to the wrong node of a Cluster. `JSON.stringify` never
 * produces this escape, so the result can't collide with another name.
 */
function escapeEmptyHashTag(name: string): string {
  return name.replaceAll('{}', '\\u007b}');
}

function levelsOf(tag: unknown): string[] {
  check('A tag', tag, aString);
  const levels = (tag as string).split('/').filter((level) => level !== '');
  if (levels.length > 0 && levels.length <= MAX_TAG_LEVELS) return levels;
  throw misuse('A tag', `a path of 1 to ${MAX_TAG_LEVELS} levels`, tag);
}

function unusableKey(found: string): TypeError {
  return new TypeError(`A cache's key must be comparable by value, but it holds ${found}`);
}
