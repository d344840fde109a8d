// The only place where a result becomes a message.
import { spliceOf } from '../execution/fields/template';
import { bytesOf, isShared } from '../execution/shared-data';
import type { ProgressUpdate } from '../subscription/progress';
import { hasOnlyData, hasSharedData, splicedParts, textAfterData, textAroundData } from './encoding';
import type { MessagePart } from './parts';
import { Patch, type ResultPatcher } from './patches/result-patcher';
import type { Protocol } from './socket';

/** Words a result and the progress that goes with it. The message is in parts if other clients get some of it too. */
export function resultMessage(
  protocol: Protocol,
  id: string,
  result: object,
  progress: ProgressUpdate | undefined,
  patcher?: ResultPatcher,
): string | MessagePart[] {
  const update = protocol.omitsUpdates ? undefined : progress;
  if (protocol.wholeResult) return protocol.wholeResult(id, withUpdate(result, update));
  const start = protocol.beforeResult(id);
  const end = protocol.afterResult(progress);
  if (patcher) {
    const taken = patcher.take(result);
    if (taken instanceof Patch) return [start, patchedResult(result, taken, update), end];
    result = taken;
  }
  if (hasOnlyData(result)) {
    const { data } = result;
    if (isShared(data)) return [start, '{"data":', bytesOf(data), textAfterData(update, end)];
    const splice = spliceOf(data);
    const parts = splice?.template.partsWith(splice.values, `${start}{"data":`, textAfterData(update, end));
    if (parts) return parts;
  }
  const whole = withUpdate(result, update);
  if (!hasSharedData(whole)) return splicedParts(whole, start, end) ?? start + JSON.stringify(whole) + end;
  const [before, after] = textAroundData(whole);
  return [start + before, bytesOf(whole.data), after + end];
}

/** A patch stands for `data` alone, so errors and extensions go along whole. */
function patchedResult(result: object, { edits, payload }: Patch, update: object | undefined): MessagePart {
  if (!update && hasOnlyData(result)) return payload;
  return JSON.stringify({ ...withUpdate(result, { ...update, edits }), data: undefined });
}

function withUpdate(result: { extensions?: object }, resume: object | undefined): object {
  return resume ? { ...result, extensions: { ...result.extensions, resume } } : result;
}
