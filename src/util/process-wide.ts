/**
 * The one value of this name in the process. A dependency tree can hold two copies of this package, and whatever
 * they must agree on is made by the copy that loads first. The name ends in a version, which must change whenever
 * the value's shape does.
 */
export function processWide<Value>(name: `${string}/${number}`, create: () => Value): Value {
  const key = Symbol.for(`graphql-redis-pubsub/${name}`);
  if (!(key in globalThis)) Object.defineProperty(globalThis, key, { value: create() });
  return Reflect.get(globalThis, key) as Value;
}
