// The only place where a result becomes a message.
import { spliceOf } from '../execution/fields/template';
import { bytesOf, isShared } from '../execution/shared-data';
import type { ProgressUpdate } from '../subscription/progress';
import { hasOnlyData, hasSharedData, splicedParts, textAfterData, textAroundData } from './encoding';
import type { MessagePart } from './parts';
import type { Protocol } from './socket';

/** Words a result and the progress that goes with it. The message is in parts if other clients get some of it too. */
export function resultMessage(
  protocol: Protocol,
  id: string,
  result: object,
  progress: ProgressUpdate | undefined,
): string | MessagePart[] {
  const update = protocol.omitsUpdates ? undefined : progress;
  if (protocol.wholeResult) return protocol.wholeResult(id, withUpdate(result, update));
  const start = protocol.beforeResult(id);
  const end = protocol.afterResult(progress);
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

function withUpdate(result: { extensions?: object }, resume: ProgressUpdate | undefined): object {
  return resume ? { ...result, extensions: { ...result.extensions, resume } } : result;
}
