// Waits for the parts of a result that are promises, or gives them up without leaving a rejection unhandled.
import { isThenable, noop } from '../../util/promises';
import { WAITS_FOR_SIBLINGS } from './graphql-version';
import type { Shape } from './operation-plan';

export type ResultObject = Record<string, unknown>;

/** Works like `isThenable`, but spares strings and numbers a slow look-up of `then` on their prototypes. */
export function isPromised(value: unknown): value is PromiseLike<unknown> {
  return (typeof value === 'object' || typeof value === 'function') && isThenable(value);
}

/** Waits for an object's fields, and puts each one's value in the place of its promise. */
export function settleFields(object: ResultObject): Promise<ResultObject> {
  return Promise.all(Object.values(object)).then((values) => {
    let index = 0;
    for (const key of Object.keys(object)) object[key] = values[index++];
    return object;
  });
}

/** Fails an object once the fields that have started have settled, or at once, as the installed graphql does. */
export function failPending(object: ResultObject, error: unknown): Promise<unknown> {
  const rethrow = (): never => {
    throw error;
  };
  if (WAITS_FOR_SIBLINGS) return settleFields(object).finally(rethrow);
  ignoreAll(Object.values(object));
  return rethrow();
}

/** Handles the rejections of the promises among some values. */
export function ignoreAll(values: readonly unknown[]): void {
  for (const value of values) if (isPromised(value)) value.then(noop, noop);
}

/** Handles the rejections of all promises in a list that is given up, at any depth. A generator isn't read further. */
export function ignoreRejections(list: unknown, itemShape: Shape): void {
  if (!Array.isArray(list) && !(list instanceof Set)) return;
  const descend = itemShape.kind === 'list' ? (item: unknown) => ignoreRejections(item, itemShape.of) : noop;
  for (const item of list as Iterable<unknown>) {
    if (item instanceof Promise) item.then(descend).catch(noop);
    else descend(item);
  }
}
