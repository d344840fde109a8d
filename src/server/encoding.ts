// Builds the JSON of a result around `data` that many subscribers share, so that `data` is serialised once. The text is
// exactly what `JSON.stringify` gives for the whole result.
import type { ExecutionResult } from 'graphql';
import { spliceOf } from '../execution/fields/template';
import { isShared } from '../execution/shared-data';
import type { MessagePart } from './parts';

type SharedResult = Record<string, unknown> & { data: object };

/** Returns what is sent for a result. Its errors are formatted, and come last. */
export function formatResult({ errors, ...rest }: ExecutionResult): object {
  return errors ? { ...rest, errors: errors.map((error) => error.toJSON()) } : rest;
}

/** Whether a result is a plain object with nothing but `data`, as most are. */
export function hasOnlyData(result: object): result is { data?: unknown } {
  for (const name in result) if (name !== 'data') return false;
  return Object.getPrototypeOf(result) === Object.prototype;
}

/** Whether a result has shared `data`, and can be serialised member by member. */
export function hasSharedData(result: object): result is SharedResult {
  const { data, toJSON } = result as Record<string, unknown>;
  return isShared(data) && toJSON === undefined && Object.keys(result).includes('data');
}

/** Returns a result's JSON between two texts, in parts, if its `data` is shared by field. */
export function splicedParts(result: object, start: string, end: string): MessagePart[] | undefined {
  const { data, toJSON } = result as Record<string, unknown>;
  const splice = spliceOf(data);
  if (!splice || toJSON !== undefined || !Object.keys(result).includes('data')) return undefined;
  const [before, after] = textAroundData(result as SharedResult);
  return splice.template.partsWith(splice.values, start + before, after + end);
}

/** Returns a result's JSON before and after the value of its `data`. */
export function textAroundData(result: SharedResult): [before: string, after: string] {
  let before = '{';
  let after: string | undefined;
  for (const name of Object.keys(result)) {
    if (name === 'data') {
      after = '';
      continue;
    }
    const member = JSON.stringify({ [name]: result[name] }).slice(1, -1);
    if (member === '') continue;
    if (after === undefined) before += `${member},`;
    else after += `,${member}`;
  }
  return [`${before}"data":`, `${after}}`];
}

let latest = { update: undefined as object | undefined, end: '', text: '}' };

/**
 * Returns the text after `data` in a result that has nothing else but an update, followed by `end`. Subscribers who
 * are at the same position have the same update, so it is serialised once for them.
 */
export function textAfterData(update: object | undefined, end: string): string {
  if (update !== latest.update || end !== latest.end) {
    const extensions = update ? `,"extensions":{"resume":${JSON.stringify(update)}}` : '';
    latest = { update, end, text: `${extensions}}${end}` };
  }
  return latest.text;
}
