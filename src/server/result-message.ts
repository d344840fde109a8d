// The only place where a result becomes a message.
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
  if (hasOnlyData(result) && isShared(result.data))
    return [start, '{"data":', bytesOf(result.data), textAfterData(update, end)];
  const whole = withUpdate(result, update);
  if (!hasSharedData(whole)) return splicedParts(whole, start, end) ?? start + JSON.stringify(whole) + end;
  const [before, after] = textAroundData(whole);
  return [start + before, bytesOf(whole.data), after + end];
}

function withUpdate(result: { extensions?: object }, resume: ProgressUpdate | undefined): object {
  return resume ? { ...result, extensions: { ...result.extensions, resume } } : result;
}
