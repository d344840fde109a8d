import { isObject } from '../../util/check';
import type { MessagePart } from '../parts';
import { type DataText, joinText, textOf } from './data-text';
import type { Edits } from './diff';
import { ownEdits } from './own-edits';

/** What stands for the `data` of a result. */
export class Patch {
  constructor(
    readonly edits: Edits,
    /** The JSON of a result that has nothing else. It is a buffer if a whole group gets it. */
    readonly payload: MessagePart,
  ) {}
}

const sharedPatches = new WeakMap<Edits, Patch>();

/** Remembers the `data` that one client of a live query was last sent, so that the next can be a patch of it. */
export class ResultPatcher {
  private sent: DataText | undefined = undefined;

  /** Returns a patch if that is smaller, and otherwise the result to send. What it returns must be the next to go out. */
  take(result: object): Patch | object {
    const { data, toJSON } = result as Record<string, unknown>;
    const before = this.sent;
    const canPatch = isObject(data) && !toJSON && Object.prototype.propertyIsEnumerable.call(result, 'data');
    const after = (this.sent = canPatch ? textOf(data) : undefined);
    if (!after) return result;
    const patch = before && patchBetween(before, after);
    if (patch && isSmaller(patch, after)) return patch;
    return after.isSettled ? result : { ...result, data: JSON.parse(joinText(after)) as unknown };
  }
}

function patchBetween(before: DataText, after: DataText): Patch {
  if (before.values.length > 0 || after.values.length > 0) {
    const edits = ownEdits(before, after);
    return new Patch(edits, payloadOf(edits));
  }
  const edits = after.outline.editsFrom(before.outline);
  if (!after.isSettled) return new Patch(edits, payloadOf(edits));
  let patch = sharedPatches.get(edits);
  if (!patch) sharedPatches.set(edits, (patch = new Patch(edits, Buffer.from(payloadOf(edits)))));
  return patch;
}

function payloadOf(edits: Edits): string {
  return `{"extensions":{"resume":{"edits":${JSON.stringify(edits)}}}}`;
}

function isSmaller({ payload }: Patch, { outline, values }: DataText): boolean {
  let whole = '{"data":}'.length + outline.byteLength;
  for (const value of values) whole += value.length - 1;
  return Buffer.byteLength(payload) < whole;
}
