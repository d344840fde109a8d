import { types } from 'node:util';
import { isObject } from '../../util/check';
import { noop } from '../../util/promises';

/** How many objects are watched, in all and for each root. Each subscriber pays for each one. */
const MAX_OBJECTS = 256;
const MAX_OBJECTS_PER_ROOT = 16;
const MAX_BUFFER_BYTES = 256;

/** The prototypes of the built-in objects whose whole state `contentOf` can list. */
const DATA_PROTOTYPES = new Set<unknown>([
  null,
  ...[Object, Array, Map, Set, Date, Buffer, Uint8Array].map(({ prototype }) => prototype as unknown),
]);
/** Matches the source of a class that is built in, or that has private fields, as written or as compiled. */
const HIDDEN_STATE = /\.#|private_?(field)?_?(get|set|loose)|\[native code\]/i;
const verdicts = new WeakMap<object, boolean>();

/**
 * Remembers all that some objects hold, at any depth, or else finds that it can't. Own fields get parent objects that
 * many subscribers have in common, so a resolver that keeps its answer on one would hand it to the next subscriber.
 */
export class Snapshot {
  /** Says what the objects hold that can't be watched, if anything. */
  readonly obstacle: string | undefined;
  private readonly contents = new Map<object, unknown[]>();

  /** Objects that are `exempt` aren't watched or copied. */
  constructor(roots: readonly unknown[], exempt?: ReadonlySet<unknown>) {
    const values = new Set(roots);
    const limit = MAX_OBJECTS + MAX_OBJECTS_PER_ROOT * values.size;
    for (const value of values) {
      if (!isReference(value) || exempt?.has(value)) continue;
      const obstacle = this.contents.size < limit ? obstacleIn(value) : 'too many objects';
      this.obstacle ??= obstacle;
      if (obstacle) continue;
      const content = contentOf(value);
      this.contents.set(value, content);
      for (const held of content) if (isReference(held)) values.add(held);
    }
  }

  hasChanged(): boolean {
    for (const [object, before] of this.contents) {
      const content = contentOf(object);
      if (content.length !== before.length) return true;
      for (let index = 0; index < content.length; index++)
        if (!Object.is(content[index], before[index])) return true;
    }
    return false;
  }

  /** Returns a deep copy of a value. `copies` has the objects that have been copied so far. */
  copy(value: unknown, copies: Map<unknown, unknown>): unknown {
    if (!isObject(value) || !this.contents.has(value)) return value;
    if (copies.has(value)) return copies.get(value);
    if (value instanceof Uint8Array) return Uint8Array.prototype.slice.call(value);
    const copy = emptyLike(value);
    copies.set(value, copy);
    if (value instanceof Map || value instanceof Set)
      for (const [key, item] of value.entries()) {
        if (copy instanceof Map) copy.set(this.copy(key, copies), this.copy(item, copies));
        else (copy as Set<unknown>).add(this.copy(item, copies));
      }
    for (const key of Reflect.ownKeys(value)) {
      const property = Reflect.getOwnPropertyDescriptor(value, key)!;
      if ('value' in property) property.value = this.copy(property.value, copies);
      Reflect.defineProperty(copy, key, property);
    }
    return copy;
  }
}

/** Returns a value and the objects that it holds through plain objects and lists. It stops soon after `limit` of them. */
export function objectsIn(root: unknown, limit = Infinity): Set<unknown> {
  const objects = new Set([root]);
  for (const object of objects) {
    if (objects.size > limit) break;
    if (!isObject(object) || types.isProxy(object) || !(isPlain(object) || Array.isArray(object))) continue;
    for (const key of Object.keys(object)) {
      const value: unknown = Reflect.getOwnPropertyDescriptor(object, key)!.value;
      if (isReference(value)) objects.add(value);
    }
  }
  return objects;
}

/** Keeps the promises in an object and its plain data from counting as unhandled while their field waits its turn. */
export function handlePromisesOf(object: unknown): void {
  if (!isObject(object) || types.isProxy(object)) return;
  const values = Reflect.ownKeys(object).map(
    (key): unknown => Reflect.getOwnPropertyDescriptor(object, key)!.value,
  );
  for (const value of objectsIn(values, MAX_OBJECTS)) if (types.isPromise(value)) value.catch(noop);
}

/** Whether an object is made by a literal, and so has no methods but those that it holds itself. */
export function isPlain(object: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(object);
  return prototype === Object.prototype || prototype === null;
}

function isReference(value: unknown): value is object {
  return typeof value === 'function' || isObject(value);
}

function obstacleIn(object: object): string | undefined {
  if (typeof object === 'function') return 'a function';
  if (types.isProxy(object)) return 'a proxy';
  if (!isSimple(Object.getPrototypeOf(object) as object)) return 'an object with private state';
  if (object instanceof Uint8Array) return object.length > MAX_BUFFER_BYTES ? 'a large buffer' : undefined;
  const hasAccessor = Reflect.ownKeys(object).some(
    (key) => !('value' in Reflect.getOwnPropertyDescriptor(object, key)!),
  );
  return hasAccessor ? 'an accessor' : undefined;
}

/** Whether the objects with this prototype keep their state in properties. */
function isSimple(prototype: object): boolean {
  if (DATA_PROTOTYPES.has(prototype)) return true;
  let verdict = verdicts.get(prototype);
  if (verdict === undefined) {
    const type: unknown = Reflect.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
    verdict =
      typeof type === 'function' &&
      !HIDDEN_STATE.test(Function.prototype.toString.call(type)) &&
      isSimple(Object.getPrototypeOf(prototype) as object);
    verdicts.set(prototype, verdict);
  }
  return verdict;
}

/** Lists the keys and values of an object that has no accessors. */
function contentOf(object: object): unknown[] {
  const content: unknown[] =
    object instanceof Map ? [...object].flat() : object instanceof Set ? [...object] : [];
  if (object instanceof Date) content.push(object.getTime());
  for (const key of Reflect.ownKeys(object)) content.push(key, (object as Record<PropertyKey, unknown>)[key]);
  return content;
}

function emptyLike(object: object): object {
  let empty: object = Array.isArray(object) ? [] : {};
  if (object instanceof Map) empty = new Map();
  else if (object instanceof Set) empty = new Set();
  else if (object instanceof Date) empty = new Date(object);
  return Object.setPrototypeOf(empty, Object.getPrototypeOf(object) as object) as object;
}
