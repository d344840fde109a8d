// Helpers for one rule about async context: the application's callback runs in the context in which it was
// registered, and the library's own work runs in an empty context. A timer or socket outlives the request that
// happened to start it, so it must neither show that request to others nor keep it in memory.
import { AsyncLocalStorage, AsyncResource, executionAsyncId } from 'node:async_hooks';

/** The stores of every `AsyncLocalStorage` at one moment. `runInAsyncScope` calls a function with them. */
export type AsyncContext = AsyncResource;

const RESOURCE_TYPE = 'graphql-redis-pubsub';
/** Without this, Node would watch each resource for garbage collection whenever a tracer is installed. */
const RESOURCE_OPTIONS = { requireManualDestroy: true };
/** The descriptions of the symbols under which Node 20 and 22, and Node 24, keep a resource's stores. */
const STORE_SYMBOLS = new Set<string | undefined>(['kResourceStore', 'context_frame']);

/** Jest's `--detectOpenHandles` reports every live resource that doesn't say that it lets the process exit. */
class UnreferencedResource extends AsyncResource {
  hasRef(): boolean {
    return false;
  }
}

/** Captures the caller's context. It keeps the caller's stores in memory, so drop it as soon as its work ends. */
export function captureContext(): AsyncContext {
  return new UnreferencedResource(RESOURCE_TYPE, RESOURCE_OPTIONS);
}

/** Gives a function that calls `callback` in the present context, whoever calls it later. */
export function bindToContext<Args extends unknown[]>(
  callback: (...args: Args) => unknown,
  context = captureContext(),
): (...args: Args) => unknown {
  return (...args) => awaitInContext(context, context.runInAsyncScope(callback, undefined, ...args));
}

/**
 * Turns a thenable that a callback returned into a promise, in that callback's context, and returns any other value
 * as it is. The queries of Prisma, Knex and Mongoose start only when their `then` is called, so that call needs the
 * callback's context too.
 */
export function awaitInContext(context: AsyncContext, result: unknown): unknown {
  if (typeof (result as PromiseLike<unknown> | null | undefined)?.then !== 'function') return result;
  return context.runInAsyncScope(toPromise, undefined, result);
}

function toPromise(value: unknown): Promise<unknown> {
  return Promise.resolve(value);
}

/**
 * Node has no public way to make an empty context. The context in which this module is loaded is usually empty,
 * but a request may be the first to import it, so the stores are removed too. On a Node that keeps them
 * elsewhere, the context of the import remains.
 */
function makeEmptyContext(): AsyncContext {
  const context = captureContext();
  for (const symbol of Object.getOwnPropertySymbols(context)) {
    if (STORE_SYMBOLS.has(symbol.description)) Reflect.set(context, symbol, undefined);
  }
  return context;
}

const emptyContext = makeEmptyContext();

/** Calls `task` outside any request's context, which whatever it starts then inherits. */
export function withoutContext<Args extends unknown[], Result>(
  task: (...args: Args) => Result,
  ...args: Args
): Result {
  return emptyContext.runInAsyncScope(task, undefined, ...args);
}

/**
 * Calls one of the application's callbacks outside any request's context. The callback gets an empty context of its
 * own, because a call of `enterWith` would otherwise change the one that the whole library shares.
 */
export function inNewEmptyContext<Result>(callback: () => Result): Result {
  return withoutContext(captureContext).runInAsyncScope(callback);
}

/** The async id of the context that `shareEmptyContext` has entered last. */
let sharedEmptyId = NaN;

/** Runs `task` in a new empty context. Predicates that were bound to an empty context then run directly in it. */
export function shareEmptyContext(task: () => void): void {
  inNewEmptyContext(() => {
    sharedEmptyId = executionAsyncId();
    task();
  });
}

/** Whether the caller runs directly in the context of `shareEmptyContext`. */
export function isInSharedEmptyContext(): boolean {
  return executionAsyncId() === sharedEmptyId;
}

/**
 * Works like `bindToContext`, for a predicate of two arguments. Switching context costs as much as a typical
 * predicate does. So if the application doesn't use async context at all, calls that are made inside
 * `shareEmptyContext` skip the switch.
 */
export function bindPredicate<First, Second>(
  predicate: (first: First, second: Second) => unknown,
  context = captureContext(),
): (first: First, second: Second) => unknown {
  const isEmpty = isKnownToBeEmpty(context);
  return (first, second) =>
    isEmpty && isInSharedEmptyContext()
      ? predicate(first, second)
      : awaitInContext(context, context.runInAsyncScope(predicate, undefined, first, second));
}

/**
 * Whether a context certainly holds no store. This reads Node's private properties, and returns false if it finds one
 * that it doesn't know.
 */
export function isKnownToBeEmpty(context: AsyncContext): boolean {
  // Promises get private properties while any async hook is enabled, which may keep a context of its own.
  if (Object.getOwnPropertySymbols(Promise.resolve()).length > 0) return false;
  const symbols = Object.getOwnPropertySymbols(context);
  const isId = (symbol: symbol): boolean => symbol.description?.endsWith('async_id_symbol') === true;
  return (
    symbols.some(isId) &&
    symbols.every((symbol) => isId(symbol) || Reflect.get(context, symbol) === undefined)
  );
}

/** Knows whether the running code stems from an asynchronous callback that hasn't finished, across its awaits. */
export class CallbackTracker {
  private readonly storage = new AsyncLocalStorage<true>();
  private running = 0;

  /** Whether the caller is part of a callback that was given to `run`. */
  get inside(): boolean {
    return this.running > 0 && this.storage.getStore() === true;
  }

  /** Calls `callback`, and follows it until its promise has settled. */
  async run(callback: () => unknown): Promise<void> {
    this.running++;
    try {
      await this.storage.run(true, callback);
    } finally {
      // Before Node 24, a storage that is enabled slows down every promise in the process.
      if (--this.running === 0) this.storage.disable();
    }
  }
}
