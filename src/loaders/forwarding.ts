import { isObject } from '../util/check';
import { isThenable } from '../util/promises';

type Method = (...args: unknown[]) => unknown;
type Members = Record<PropertyKey, unknown>;

/**
 * Finds the right loader at this moment, passes it to `use`, and returns the outcome. It may call `use` again. `method`
 * names the method that `use` calls, if it calls one.
 */
type WithLoader = (use: (loader: unknown) => unknown, method?: PropertyKey) => unknown;

/** Returns a proxy that looks like the loader `first`, and makes each use of it through `withLoader`. */
export function forwardTo(first: unknown, withLoader: WithLoader): unknown {
  if (typeof first === 'function')
    return (...args: unknown[]) => withLoader((loader) => (loader as Method)(...args));
  // A promise or an array is loaded data and not a loader, so it needs no proxy.
  if (isThenable(first)) return withLoader((loader) => loader);
  if (!isObject(first) || Array.isArray(first)) return first;
  const proxy: object = new Proxy(Object.create(Object.getPrototypeOf(first) as object) as object, {
    has: (_, name) => name in first,
    ownKeys: () => Reflect.ownKeys(first),
    getOwnPropertyDescriptor(_, name) {
      const own = Reflect.getOwnPropertyDescriptor(first, name);
      return own && { enumerable: own.enumerable, configurable: true, get: () => Reflect.get(proxy, name) };
    },
    set: (_, name, value) => withLoader((loader) => Reflect.set(loader as object, name, value)) as boolean,
    get(_, name) {
      if (typeof first[name] !== 'function') {
        const withMember: WithLoader = (use, method) =>
          withLoader((loader) => use((loader as Members)[name]), method);
        // The array keeps `withLoader` from awaiting a member that is a promise.
        const [member] = withMember((value) => [value]) as [unknown];
        return forwardTo(member, withMember);
      }
      return (...args: unknown[]) =>
        withLoader((loader) => {
          const result = (loader as Record<PropertyKey, Method>)[name]!(...args);
          // `clear` and `prime` return the loader for chaining, and the caller must get the proxy instead.
          return result === loader ? proxy : result;
        }, name);
    },
  });
  return proxy;
}
