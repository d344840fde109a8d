import { types } from 'node:util';

const DEEPEST = 64;

/**
 * Text that is the same for equal values, whatever the order of their keys. Redis keys are made of it, so it must
 * never change. `refuse` makes the error for what has no value that can be read.
 */
export function valueKey(value: unknown, refuse: (found: string) => Error, depth = 0): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function' || typeof value === 'symbol') throw refuse(`a ${typeof value}`);
  if (typeof value !== 'object' || value === null)
    return String(value as number | boolean | null | undefined);
  if (depth === DEEPEST) throw refuse(`a cycle, or more than ${DEEPEST} levels`);

  const keyOf = (item: unknown): string => valueKey(item, refuse, depth + 1);
  if (Array.isArray(value)) return `[${Array.from(value, keyOf).join()}]`;
  if (types.isDate(value)) return `Date(${value.getTime()})`;
  if (types.isUint8Array(value)) return `Bytes(${Buffer.from(value).toString('hex')})`;
  if (types.isSet(value)) return `Set(${Array.from(value, keyOf).sort().join()})`;
  if (types.isMap(value)) return `Map(${Array.from(value, keyOf).sort().join()})`;

  const prototype: unknown = Object.getPrototypeOf(value);
  // Not a comparison with Object.prototype: under Jest, objects come from more than one realm.
  if (prototype === null || Object.getPrototypeOf(prototype) === null) {
    const fields = Object.entries(value).map(([name, item]) => `${JSON.stringify(name)}:${keyOf(item)}`);
    return `{${fields.sort().join()}}`;
  }
  // An instance may keep its value in private fields, where all would look alike.
  const { toJSON } = value as { toJSON?: unknown };
  if (typeof toJSON !== 'function') throw refuse('an instance of a class that has no toJSON');
  return `Json(${keyOf(toJSON.call(value))})`;
}
