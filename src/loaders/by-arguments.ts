import { types } from 'node:util';
import DataLoader from 'dataloader';
import { aFunction, aLimit, anObject, check, checkOptions, misuse } from '../util/check';
import { deepCopy } from '../util/copy';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { valueKey } from './value-key';

/** Lets each option also be `undefined` under `exactOptionalPropertyTypes`. */
type OrUndefined<Options> = { [Name in keyof Options]?: Options[Name] | undefined };

/** Options of `byArguments`: those of DataLoader, which apply to each distinct `args`, and one more. */
export interface ByArgumentsOptions<Key, Args, CacheKey = Key> extends OrUndefined<
  Omit<DataLoader.Options<Key, unknown, CacheKey>, 'cacheMap'>
> {
  /** Returns a key that is equal for equal `args`. Use it if they hold class instances, or parts that don't matter. */
  argsKeyFn?: ((args: Args) => string | number) | undefined;
}

/** A loader for a field that has arguments. */
export interface ArgumentLoader<Key, Args, Value> {
  /** Loads a key, in one batch with the others whose `args` are equal. */
  load(key: Key, args: Args): Promise<Value>;
  /** Clears a key's cached values for all arguments. Call it after a write. */
  clear(key: Key): this;
  /** Clears every cached value. */
  clearAll(): this;
}

const RULES = {
  argsKeyFn: aFunction,
  batchScheduleFn: aFunction,
  cacheKeyFn: aFunction,
  maxBatchSize: aLimit,
  cacheMap: { expected: 'left out, since each distinct args needs a cache of its own', test: () => false },
};
const KEYS = [...Object.keys(RULES), 'batch', 'cache', 'name'];

/** Creates a loader that makes one batch for each distinct `args`. It compares `args` by value. */
export function byArguments<Key, Args, Value, CacheKey = Key>(
  batch: (
    keys: readonly Key[],
    args: Args,
  ) => ArrayLike<Value | Error> | PromiseLike<ArrayLike<Value | Error>>,
  options: ByArgumentsOptions<Key, Args, CacheKey> = {},
): ArgumentLoader<Key, Args, Value> {
  check('The batch function', batch, aFunction);
  check('The options', options, anObject);
  warnOfMisspeltKeys(options, KEYS);
  checkOptions(options, RULES);
  const { argsKeyFn, ...given } = options;
  // DataLoader doesn't take `null` as unset.
  const loaderOptions = Object.fromEntries(Object.entries(given).filter(([, value]) => value != null));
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
      // The arguments are copied, because the caller may change its object before the batch is sent.
      return (loaders.get(id) ?? open(id, snapshot(args))).load(key);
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

/** Makes a deep copy of the arguments. Instances of the application's own classes are not copied. */
function snapshot<T>(args: T): T {
  const copies = new Map<unknown, unknown>();
  const copy = <Item>(item: Item): Item => deepCopy(item, copies, copyBuiltIn);
  function copyBuiltIn(value: object): object {
    if (Buffer.isBuffer(value)) return Buffer.from(value);
    if (types.isUint8Array(value)) return value.slice();
    const prototype: unknown = Object.getPrototypeOf(value);
    if (prototype === Date.prototype) return new Date(value as Date);
    if (prototype === Set.prototype) {
      const set = new Set();
      copies.set(value, set);
      for (const item of value as Set<unknown>) set.add(copy(item));
      return set;
    }
    if (prototype !== Map.prototype) return value;
    const map = new Map();
    copies.set(value, map);
    for (const [key, item] of value as Map<unknown, unknown>) map.set(copy(key), copy(item));
    return map;
  }
  return copy(args);
}

function incomparable(found: string): TypeError {
  return new TypeError(`args must be comparable by value, but they hold ${found}. Give an argsKeyFn`);
}
