import { isObject } from '../util/check';

const texts = new WeakMap<object, string | undefined>();

/** Notes that several subscribers get this frozen `data`. */
export function markShared(data: unknown): void {
  if (isObject(data)) texts.set(data, undefined);
}

/** Whether `markShared` was given this very object. */
export function isShared(data: unknown): data is object {
  return texts.has(data as object);
}

/** The JSON of shared data, which is made once. */
export function jsonOf(data: object): string {
  let text = texts.get(data);
  if (text === undefined) texts.set(data, (text = JSON.stringify(data)));
  return text;
}
