import { createHash } from 'node:crypto';
import type { Body } from '../../core/delivery';
import { encodeFailed, PubSubError } from '../../errors';
import { toBody } from '../../serializers';
import { aString, check, misuse } from '../../util/check';
import { quote } from '../../util/quote';
import type { RedisCacheOptions } from '../redis-cache';
import { valueKey } from '../value-key';

const VERSION = 1;
const DEEPEST_TAG = 32;
const LARGEST_ENTRY = 8 * 2 ** 20;
const DIGEST_LENGTH = 22;

/** What `decode` gives for an entry that was stored before one of its tags was invalidated. */
export const OUTDATED = Symbol('outdated');

/**
 * The names and bytes of a cache in Redis. An entry is the digest of its tags' versions when its load began, then
 * `:v` and the serialized value, or `:u` for `undefined`.
 */
export class Format {
  private readonly prefix: string;

  constructor(private readonly options: RedisCacheOptions<unknown, unknown>) {
    this.prefix = `loaders:${VERSION}:${JSON.stringify(options.name)}:`;
  }

  entryName(key: unknown, scope: string | undefined): string {
    const owner = scope === undefined ? 'all' : JSON.stringify(scope);
    return routable(`${this.prefix}entry:${owner}:${valueKey(key, unusableKey)}`);
  }

  tagName(tag: unknown): string {
    return this.nameOfPath(levelsOf(tag));
  }

  /** Every tag whose invalidation drops this key's entry: its own, and all above them. */
  tagNames(key: unknown): string[] {
    const paths = [this.options.tags?.(key) ?? []].flat().map(levelsOf);
    const names = paths.flatMap((levels) => levels.map((_, at) => this.nameOfPath(levels.slice(0, at + 1))));
    return [...new Set(names)].sort();
  }

  digest(versions: string[]): string {
    return createHash('sha256').update(versions.join()).digest('base64url').slice(0, DIGEST_LENGTH);
  }

  /** Throws `ENCODE_FAILED` or `MESSAGE_TOO_LARGE`. */
  encode(value: unknown, digest: string): Body {
    if (value === undefined) return `${digest}:u`;
    const body = this.serialize(value);
    if (Buffer.byteLength(body) > LARGEST_ENTRY) {
      const text = `A value for the cache ${quote(this.options.name)} has more than ${LARGEST_ENTRY} bytes`;
      throw new PubSubError('MESSAGE_TOO_LARGE', text);
    }
    return typeof body === 'string'
      ? `${digest}:v${body}`
      : Buffer.concat([Buffer.from(`${digest}:v`), body]);
  }

  /** Throws `DECODE_FAILED`. */
  decode(entry: Buffer, digest: string): unknown {
    const { deserializer, name } = this.options;
    const kind = entry.toString('latin1', DIGEST_LENGTH, DIGEST_LENGTH + 2);
    let cause: unknown;
    if (kind === ':u' || kind === ':v') {
      if (entry.toString('latin1', 0, DIGEST_LENGTH) !== digest) return OUTDATED;
      if (kind === ':u') return undefined;
      const body = entry.subarray(DIGEST_LENGTH + 2);
      try {
        return deserializer ? deserializer(Buffer.from(body)) : JSON.parse(body.toString());
      } catch (error) {
        // The parser's own message quotes the body.
        if (deserializer) cause = error;
      }
    }
    throw new PubSubError('DECODE_FAILED', `An entry of the cache ${quote(name)} could not be read`, {
      cause,
    });
  }

  private serialize(value: unknown): Body {
    const { serializer, name } = this.options;
    try {
      const body = serializer ? serializer(value) : JSON.stringify(value);
      if (body === undefined) throw misuse('The serialized value', 'a string or bytes', body);
      return toBody(body);
    } catch (cause) {
      throw encodeFailed(`A value for the cache ${quote(name)}`, cause);
    }
  }

  private nameOfPath(levels: string[]): string {
    return routable(`${this.prefix}tag:${JSON.stringify(levels.join('/'))}`);
  }
}

/** ioredis sends a name such as `{}a}` to the wrong node of a Cluster. JSON.stringify never gives this escape. */
function routable(name: string): string {
  return name.replaceAll('{}', '\\u007b}');
}

function levelsOf(tag: unknown): string[] {
  check('A tag', tag, aString);
  const levels = (tag as string).split('/').filter((level) => level !== '');
  if (levels.length > 0 && levels.length <= DEEPEST_TAG) return levels;
  throw misuse('A tag', `a path of 1 to ${DEEPEST_TAG} levels`, tag);
}

function unusableKey(found: string): TypeError {
  return new TypeError(`A cache's key must be comparable by value, but it holds ${found}`);
}
