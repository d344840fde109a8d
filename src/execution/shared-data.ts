import { isObject } from '../util/check';
import { processWide } from '../util/process-wide';

/**
 * Every shared `data` object, with its JSON once that has been asked for. One installed copy of the package may
 * execute a result that another one sends, so all copies use the same map.
 */
const jsonByData = processWide('shared-data/1', () => new WeakMap<object, string | undefined>());

/** Records that several subscribers get this frozen `data`, so that it is worth serialising only once. */
export function markShared(data: unknown): void {
  if (isObject(data)) jsonByData.set(data, undefined);
}

/** Whether `markShared` was given this very object. */
export function isShared(data: unknown): data is object {
  return jsonByData.has(data as object);
}

/** Returns the JSON of shared data. Only the first call serialises it. */
export function jsonOf(data: object): string {
  let text = jsonByData.get(data);
  if (text === undefined) jsonByData.set(data, (text = JSON.stringify(data)));
  return text;
}

const bytesByData = new WeakMap<object, Buffer>();

/** Returns the JSON of shared data as UTF-8. Only the first call encodes it. */
export function bytesOf(data: object): Buffer {
  let bytes = bytesByData.get(data);
  if (bytes === undefined) bytesByData.set(data, (bytes = Buffer.from(jsonOf(data))));
  return bytes;
}
