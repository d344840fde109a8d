import { isObject } from './check';

/**
 * Makes a deep copy of arrays and plain objects. Any other object is passed to `copyInstance` if that is given, and
 * is otherwise shared with the original. `copies` maps what has been copied so far, so cycles are preserved.
 */
export function deepCopy<T>(
  value: T,
  copies = new Map<unknown, unknown>(),
  copyInstance?: (value: object) => object,
): T {
  if (!isObject(value)) return value;
  if (copies.has(value)) return copies.get(value) as T;
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype !== null && prototype !== Object.prototype && !Array.isArray(value)) {
    return copyInstance ? (copyInstance(value) as T) : value;
  }
  const copy = (Array.isArray(value) ? [] : Object.create(prototype)) as T;
  copies.set(value, copy);
  for (const [name, item] of Object.entries(value)) {
    const property = {
      value: deepCopy(item, copies, copyInstance),
      enumerable: true,
      writable: true,
      configurable: true,
    };
    Object.defineProperty(copy, name, property);
  }
  return copy;
}
