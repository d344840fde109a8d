// The JSON of a result's `data` as a client holds it, split into what a group has in common and a subscriber's own values.
import { randomUUID } from 'node:crypto';
import { type Splice, spliceOf } from '../../execution/fields/template';
import { isShared, jsonOf } from '../../execution/shared-data';
import { isObject } from '../../util/check';
import { diff, type Edits } from './diff';

/** Stands for an own value in an outline. JSON never has this character unescaped. */
export const HOLE = '\0';
/** Marks the holes while a template is written out. It never leaves the process, so no data can hold it. */
const MARK = randomUUID();
const MARKED_HOLE = new RegExp(`"${MARK}(\\d+)"`, 'g');

/** The JSON that a group has in common, with a `HOLE` for each own value. */
class Outline {
  readonly byteLength: number;
  /** Where each hole is, in ascending order. */
  readonly holes: number[] = [];
  /** Its keys are weak, so that the latest result doesn't keep all those before it. */
  private readonly changes = new WeakMap<Outline, Edits>();

  constructor(
    readonly text: string,
    /** For each hole, the index of its value in a splice. */
    readonly order: readonly number[] = [],
  ) {
    this.byteLength = Buffer.byteLength(text);
    for (let at = text.indexOf(HOLE); at !== -1; at = text.indexOf(HOLE, at + 1)) this.holes.push(at);
  }

  /** Compares two outlines, once for all the subscribers who go from one to the other. */
  editsFrom(earlier: Outline): Edits {
    let edits = this.changes.get(earlier);
    if (!edits) this.changes.set(earlier, (edits = diff(earlier.text, this.text)));
    return edits;
  }
}

/** The JSON of one subscriber's `data`. */
export interface DataText {
  readonly outline: Outline;
  /** The JSON for each hole. */
  readonly values: readonly string[];
  /** Whether serialising the data again is sure to give the same JSON. A custom scalar's `toJSON` needn't. */
  readonly isSettled: boolean;
}

const textsOfSharedData = new WeakMap<object, DataText>();
const outlinesOfTemplates = new WeakMap<object, Outline>();

/** Returns the text of some data. What many subscribers have is serialised once. */
export function textOf(data: object): DataText {
  const splice = spliceOf(data);
  const spliced = splice && splicedText(splice);
  if (spliced) return spliced;
  let text = textsOfSharedData.get(data);
  if (text) return text;
  const isSettled = isShared(data);
  const outline = new Outline(asOnClient(isSettled ? jsonOf(data) : JSON.stringify(data)));
  text = { outline, values: [], isSettled };
  if (isSettled) textsOfSharedData.set(data, text);
  return text;
}

/** Returns the whole JSON. */
export function joinText({ outline, values }: DataText): string {
  let hole = 0;
  return outline.text.replaceAll(HOLE, () => values[hole++]!);
}

/** Returns nothing if a value has no JSON, so that its key is left out too. */
function splicedText(splice: Splice): DataText | undefined {
  let outline = outlinesOfTemplates.get(splice.template);
  if (!outline) outlinesOfTemplates.set(splice.template, (outline = outlineOf(splice)));
  const values: string[] = [];
  for (const index of outline.order) {
    const value = splice.values[index];
    const json = JSON.stringify(value) as string | undefined;
    if (json === undefined) return undefined;
    values.push(isObject(value) ? asOnClient(json) : json);
  }
  return { outline, values, isSettled: splice.isInert };
}

function outlineOf({ template, values }: Splice): Outline {
  const marks = values.map((_, index) => MARK + index);
  const order: number[] = [];
  const marked = asOnClient(template.partsWith(marks, '', '')!.join(''));
  const text = marked.replace(MARKED_HOLE, (_, index: string) => (order.push(Number(index)), HOLE));
  return new Outline(text, order);
}

/** A client parses a whole result and serialises it again, which changes what `JSON.rawJSON` has written. */
function asOnClient(json: string): string {
  return JSON.stringify(JSON.parse(json));
}
