import { types } from 'node:util';
import { isPlainObject } from '../util/check';

const MAX_DEPTH = 64;

/**
 * Returns text that is the same for equal values, whatever the order of their keys. Redis keys are made of this text,
 * so its format must never change. `createError` makes the error for a value that can't be compared.
 */
export function valueKey(value: unknown, createError: (found: string) => Error, depth = 0): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function' || typeof value === 'symbol') throw createError(`a ${typeof value}`);
  if (typeof value !== 'object' || value === null)
    return String(value as number | boolean | null | undefined);
  if (depth === MAX_DEPTH) throw createError(`a cycle, or more than ${MAX_DEPTH} levels`);

  const keyOf = (item: unknown): string => valueKey(item, createError, depth + 1);
  if (Array.isArray(value)) return `[${Array.from(value, keyOf).join()}]`;
  if (types.isDate(value)) return `Date(${value.getTime()})`;
  if (types.isUint8Array(value)) return `Bytes(${Buffer.from(value).toString('hex')})`;
  if (types.isSet(value)) return `Set(${Array.from(value, keyOf).sort().join()})`;
  if (types.isMap(value)) return `Map(${Array.from(value, keyOf).sort().join()})`;

  if (isPlainObject(value)) {
    const fields = Object.entries(value).map(([name, item]) => `${JSON.stringify(name)}:${keyOf(item)}`);
    return `{${fields.sort().join()}}`;
  }
  // An instance may keep its value in private fields, so without `toJSON` all instances would look alike.
  const { toJSON } = value as { toJSON?: unknown };
  if (typeof toJSON !== 'function') throw createError('an instance of a class that has no toJSON');
  return `Json(${keyOf(toJSON.call(value))})`;
}
