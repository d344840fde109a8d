import { Reporter } from '../core/events';
import type { NodeRedisClient, RedisClient } from '../redis/client';
import { aFunction, aLifetime, anObject, check, checkOptions, type Rule } from '../util/check';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { scopeKey } from '../util/scope';
import type { BatchFunction } from './cache/batch-function';
import { ReadThroughCache } from './cache/cache';
import { CacheFormat } from './cache/format';
import { CacheStore } from './cache/store';
import { trackerOf } from './cache/trackers';

/** Options of `redisCache`. */
export interface RedisCacheOptions<Key, Value> {
  /**
   * A `Redis` or `Cluster` of ioredis that isn't used for subscribing, or a client of node-redis 5 or 6.
   * `pubsub.getPublisher()` will do.
   */
  client: RedisClient | NodeRedisClient;
  /** Caches of one name share their entries and tags, on all servers. */
  name: string;
  /** How long an entry lives, in ms from when its load began. */
  ttl: number;
  /**
   * For how many ms past `ttl` the old value is still served, while one caller among all servers reloads it in the
   * background. An invalidated value is never served. The default is 0.
   */
  staleWhileRevalidate?: number | undefined;
  /** The paths by which `invalidate` can drop a key's entry, such as `user/7/posts`. */
  tags?: ((key: Key) => string | readonly string[]) | undefined;
  /** Replaces `JSON.stringify`. */
  serializer?: ((value: Value) => string | Uint8Array) | undefined;
  /** Replaces `JSON.parse`. */
  deserializer?: ((body: Buffer) => Value) | undefined;
  /** Is called when a load had to do without the cache, or a reload failed. By default, each problem is logged once. */
  onError?: ((error: Error) => unknown) | undefined;
}

/** Says whom an entry belongs to. Without this argument, an entry is shared by everyone. */
export interface CacheScope {
  /** Unlike other options it doesn't take `undefined`, which usually comes from a missing id and is a `TypeError`. */
  scope?: string | number;
}

/** A cache in Redis. Once a write has resolved, no server reads the older value. A write that didn't happen rejects. */
export interface RedisCache<Key, Value> {
  /** Returns a batch function for DataLoader, which calls `batch` with only the keys that the cache lacks. */
  wrap<K extends Key, V extends Value>(
    batch: (keys: readonly K[]) => ArrayLike<V | Error> | PromiseLike<ArrayLike<V | Error>>,
    options?: CacheScope,
  ): (keys: readonly K[]) => Promise<(V | Error)[]>;
  /** Replaces a key's entry in one scope. */
  set(key: Key, value: Value, options?: CacheScope): Promise<void>;
  /** Drops a key's entry in one scope. */
  delete(key: Key, options?: CacheScope): Promise<void>;
  /** Drops, in every scope, the entries that have this tag or one below it. */
  invalidate(tag: string): Promise<void>;
}

const aPeriod: Rule = {
  expected: 'a whole number of milliseconds, 0 or more',
  test: (value) => value === 0 || aLifetime.test(value),
};
const RULES = {
  staleWhileRevalidate: aPeriod,
  tags: aFunction,
  serializer: aFunction,
  deserializer: aFunction,
  onError: aFunction,
};
const KEYS = ['client', 'name', 'ttl', ...Object.keys(RULES)];
const SCOPE_KEYS = ['scope'];
const aName: Rule = {
  expected: 'a string that is not empty',
  test: (value) => typeof value === 'string' && value !== '',
};
const aValue: Rule = { expected: 'anything but an Error', test: (value) => !(value instanceof Error) };

/** Creates a cache that all servers share, to put behind a DataLoader. */
export function redisCache<Key = unknown, Value = unknown>(
  options: RedisCacheOptions<Key, Value>,
): RedisCache<Key, Value> {
  check('The options', options, anObject);
  warnOfMisspeltKeys(options, KEYS);
  check('name', options.name, aName);
  check('ttl', options.ttl, aLifetime);
  checkOptions(options, RULES);
  const { onError } = options;
  const reporter = new Reporter(onError && ((event) => event.type === 'error' && onError(event.error)));
  const store = new CacheStore(trackerOf(options.client), options.ttl, options.staleWhileRevalidate ?? 0);
  const cache = new ReadThroughCache(
    new CacheFormat(options as RedisCacheOptions<unknown, unknown>),
    store,
    reporter,
  );

  return {
    wrap(batch, scoped) {
      check('The batch function', batch, aFunction);
      const scope = scopeIn(scoped);
      return (keys) => cache.load(keys, scope, batch as BatchFunction) as Promise<never[]>;
    },
    set(key, value, scoped) {
      check('The value', value, aValue);
      return cache.set(key, scopeIn(scoped), value);
    },
    delete: (key, scoped) => cache.delete(key, scopeIn(scoped)),
    invalidate: (tag) => cache.invalidate(tag),
  };
}

function scopeIn(options: CacheScope = {}): string | undefined {
  check('The last argument', options, { ...anObject, expected: 'an object with a scope' });
  warnOfMisspeltKeys(options, SCOPE_KEYS);
  if ('scope' in options && options.scope === undefined) {
    // An undefined scope comes from a missing id far more often than from a wish to share with everyone.
    throw new TypeError(
      "scope must be a string or a number, but got undefined. Leave it out for everyone's entry",
    );
  }
  return scopeKey(options.scope, 'scope');
}
