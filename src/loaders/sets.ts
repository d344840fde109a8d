import { aFunction, anObject, check, isObject } from '../util/check';
import { isThenable } from '../util/promises';
import { currentTick } from './tick';

/** Loaders by their names. */
export type LoaderSet = Record<string, unknown>;

/** Makes an empty set, whose factories will get this context. */
export type NewSet = (context: unknown) => LoaderSet;

const HELD = Symbol('held');

/** Sets in which a loader is made when it is first read. */
export function lazySets(factories: object): NewSet {
  check('The loaders', factories, { ...anObject, expected: 'an object of functions' });
  const prototype = {};
  for (const [name, factory] of Object.entries(factories) as [string, (context: unknown) => unknown][]) {
    check(`The factory of ${name}`, factory, aFunction);
    Object.defineProperty(prototype, name, {
      get(this: { [HELD]: unknown }) {
        const value = factory(this[HELD]);
        Object.defineProperty(this, name, { value, enumerable: true });
        return value;
      },
    });
  }
  return (context) => Object.create(prototype, { [HELD]: { value: context } }) as LoaderSet;
}

/**
 * Sets for where no event says how long data may be kept. The loads of one tick and owner go to one set, so they
 * are batched, and the next tick has a new one, even for a caller that holds on to a loader.
 */
export class ForgetfulSets {
  private readonly ofThisTick = new Map<unknown, LoaderSet>();
  private readonly newFront: NewSet;

  constructor(
    names: string[],
    private readonly newSet: NewSet,
  ) {
    const fronts = names.map((name) => [name, (now: () => LoaderSet) => forwardTo(() => now()[name])]);
    this.newFront = lazySets(Object.fromEntries(fronts) as object);
  }

  get(owner: unknown, context: unknown): LoaderSet {
    return this.newFront(() => this.current(owner, context));
  }

  private current(owner: unknown, context: unknown): LoaderSet {
    const { ofThisTick } = this;
    let set = ofThisTick.get(owner);
    if (set) return set;
    if (ofThisTick.size === 0) currentTick(() => ofThisTick.clear());
    ofThisTick.set(owner, (set = this.newSet(context)));
    return set;
  }
}

/** Stands for whichever loader is the current one at each use. */
function forwardTo(current: () => unknown): unknown {
  const first = current();
  if (typeof first === 'function') return (...args: unknown[]) => (current() as Method)(...args);
  // A promise or a list is what was loaded, and not something to load with.
  if (!isObject(first) || isThenable(first) || Array.isArray(first)) return first;
  const front: object = new Proxy(Object.create(Object.getPrototypeOf(first) as object) as object, {
    has: (_, name) => name in first,
    ownKeys: () => Reflect.ownKeys(first),
    getOwnPropertyDescriptor(_, name) {
      const own = Reflect.getOwnPropertyDescriptor(first, name);
      return own && { enumerable: own.enumerable, configurable: true, get: () => Reflect.get(front, name) };
    },
    get(_, name) {
      if (typeof first[name] !== 'function') return forwardTo(() => (current() as typeof first)[name]);
      return (...args: unknown[]) => {
        const loader = current() as typeof first;
        const result = (loader[name] as Method)(...args);
        // `clear` and `prime` give the loader back.
        return result === loader ? front : result;
      };
    },
  });
  return front;
}

type Method = (...args: unknown[]) => unknown;
