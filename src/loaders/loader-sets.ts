import { aFunction, anObject, check, isObject } from '../util/check';
import { isThenable } from '../util/promises';
import { currentTick } from './tick';

/** Loaders by their names. */
export type LoaderSet = Record<string, unknown>;

/** Creates a set with no loaders yet. Their factories will be called with this context. */
export type LoaderSetFactory = (context: unknown) => LoaderSet;

const FACTORY_ARGUMENT = Symbol('held');

/** Returns a function that creates loader sets. In each set, a loader is created when it is first read. */
export function createLoaderSetFactory(factories: object): LoaderSetFactory {
  check('The loaders', factories, { ...anObject, expected: 'an object of functions' });
  const prototype = {};
  for (const [name, factory] of Object.entries(factories) as [string, (context: unknown) => unknown][]) {
    check(`The factory of ${name}`, factory, aFunction);
    Object.defineProperty(prototype, name, {
      get(this: { [FACTORY_ARGUMENT]: unknown }) {
        const value = factory(this[FACTORY_ARGUMENT]);
        Object.defineProperty(this, name, { value, enumerable: true });
        return value;
      },
    });
  }
  return (context) => Object.create(prototype, { [FACTORY_ARGUMENT]: { value: context } }) as LoaderSet;
}

/**
 * Provides loaders that cache for one tick only, for when there is no event to say how long data stays fresh. One
 * owner's loads in a tick go to the same set, so they are batched. The next tick has a new set, even for a caller
 * that holds on to a loader, because callers are given proxies.
 */
export class TickLoaderSets {
  private readonly setsByOwner = new Map<unknown, LoaderSet>();
  private readonly createProxySet: LoaderSetFactory;

  constructor(
    names: string[],
    private readonly createSet: LoaderSetFactory,
  ) {
    const proxyFactories = names.map((name) => [
      name,
      (now: () => LoaderSet) => forwardTo(() => now()[name]),
    ]);
    this.createProxySet = createLoaderSetFactory(Object.fromEntries(proxyFactories) as object);
  }

  get(owner: unknown, context: unknown): LoaderSet {
    return this.createProxySet(() => this.current(owner, context));
  }

  private current(owner: unknown, context: unknown): LoaderSet {
    const { setsByOwner } = this;
    let set = setsByOwner.get(owner);
    if (set) return set;
    if (setsByOwner.size === 0) currentTick(() => setsByOwner.clear());
    setsByOwner.set(owner, (set = this.createSet(context)));
    return set;
  }
}

/** Returns a proxy that forwards each use to the loader that `current` returns at that moment. */
function forwardTo(current: () => unknown): unknown {
  const first = current();
  if (typeof first === 'function') return (...args: unknown[]) => (current() as Method)(...args);
  // A promise or an array is loaded data and not a loader, so it needs no proxy.
  if (!isObject(first) || isThenable(first) || Array.isArray(first)) return first;
  const proxy: object = new Proxy(Object.create(Object.getPrototypeOf(first) as object) as object, {
    has: (_, name) => name in first,
    ownKeys: () => Reflect.ownKeys(first),
    getOwnPropertyDescriptor(_, name) {
      const own = Reflect.getOwnPropertyDescriptor(first, name);
      return own && { enumerable: own.enumerable, configurable: true, get: () => Reflect.get(proxy, name) };
    },
    get(_, name) {
      if (typeof first[name] !== 'function') return forwardTo(() => (current() as typeof first)[name]);
      return (...args: unknown[]) => {
        const loader = current() as typeof first;
        const result = (loader[name] as Method)(...args);
        // `clear` and `prime` return the loader for chaining, and the caller must get the proxy instead.
        return result === loader ? proxy : result;
      };
    },
  });
  return proxy;
}

type Method = (...args: unknown[]) => unknown;
