import DataLoader from 'dataloader';
import { aFunction, aLimit, anObject, check, checkOptions, misuse } from '../core/check';
import { copyOf } from '../core/copy';
import { valueKey } from './value-key';

/** Options of `byArguments`: those of DataLoader, which apply to each distinct `args`, and one more. */
export interface ByArgumentsOptions<Key, Args, CacheKey = Key> extends Omit<
  DataLoader.Options<Key, unknown, CacheKey>,
  'cacheMap'
> {
  /** Says which `args` are the same, for when they hold instances of a class or parts that don't matter. */
  argsKeyFn?: (args: Args) => string | number;
}

/** A loader for a field that has arguments. */
export interface ArgumentLoader<Key, Args, Value> {
  /** Loads a key, in one batch with the others whose `args` are equal. */
  load(key: Key, args: Args): Promise<Value>;
  /** Forgets a key under all arguments, for after a write. */
  clear(key: Key): this;
  /** Forgets everything. */
  clearAll(): this;
}

const RULES = {
  argsKeyFn: aFunction,
  batchScheduleFn: aFunction,
  cacheKeyFn: aFunction,
  maxBatchSize: aLimit,
  cacheMap: { expected: 'left out, since each distinct args needs a cache of its own', test: () => false },
};

/** A loader that makes one batch for each distinct `args`, which it tells apart by value. */
export function byArguments<Key, Args, Value, CacheKey = Key>(
  batch: (
    keys: readonly Key[],
    args: Args,
  ) => ArrayLike<Value | Error> | PromiseLike<ArrayLike<Value | Error>>,
  options: ByArgumentsOptions<Key, Args, CacheKey> = {},
): ArgumentLoader<Key, Args, Value> {
  check('The batch function', batch, aFunction);
  check('The options', options, anObject);
  checkOptions(options, RULES);
  const { argsKeyFn, ...loaderOptions } = options;
  const loaders = new Map<string | number, DataLoader<Key, Value, CacheKey>>();

  function idOf(args: Args): string | number {
    if (!argsKeyFn) return valueKey(args, incomparable);
    const id: unknown = argsKeyFn(args);
    if (typeof id === 'string' || typeof id === 'number') return id;
    throw misuse('The result of argsKeyFn', 'a string or a number', id);
  }

  function open(id: string | number, args: Args): DataLoader<Key, Value, CacheKey> {
    const loader = new DataLoader<Key, Value, CacheKey>(async (keys) => {
      if (options.cache === false) loaders.delete(id);
      return batch(keys, args);
    }, loaderOptions);
    loaders.set(id, loader);
    return loader;
  }

  return {
    load(key, args) {
      const id = idOf(args);
      // A copy, because the caller may change its object before the batch goes out.
      return (loaders.get(id) ?? open(id, copyOf(args))).load(key);
    },
    clear(key) {
      for (const loader of loaders.values()) loader.clear(key);
      return this;
    },
    clearAll() {
      loaders.clear();
      return this;
    },
  };
}

function incomparable(found: string): TypeError {
  return new TypeError(`args must be comparable by value, but they hold ${found}. Give an argsKeyFn`);
}
