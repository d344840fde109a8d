import { isObject } from './check';

/** Copies arrays and plain objects all the way down, and keeps any other object unless `other` copies it. */
export function copyOf<T>(
  value: T,
  copies = new Map<unknown, unknown>(),
  other?: (value: object) => object,
): T {
  if (!isObject(value)) return value;
  if (copies.has(value)) return copies.get(value) as T;
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype !== null && prototype !== Object.prototype && !Array.isArray(value)) {
    return other ? (other(value) as T) : value;
  }
  const copy = (Array.isArray(value) ? [] : Object.create(prototype)) as T;
  copies.set(value, copy);
  for (const [name, item] of Object.entries(value)) {
    const property = {
      value: copyOf(item, copies, other),
      enumerable: true,
      writable: true,
      configurable: true,
    };
    Object.defineProperty(copy, name, property);
  }
  return copy;
}
