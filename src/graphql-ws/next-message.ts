// Builds the text of a `next` message around `data` that many subscribers share, so that `data` is serialised once.
// The text is exactly what `JSON.stringify` gives for the whole message.
import type { ExecutionResult } from 'graphql';
import { MessageType } from 'graphql-ws';
import { isShared } from '../execution/shared-data';

type SharedPayload = Record<string, unknown> & { data: object };

/** Returns the payload that is sent for a result. Its errors are formatted, and come last. */
export function formatResult({ errors, ...rest }: ExecutionResult): object {
  return errors ? { ...rest, errors: errors.map((error) => error.toJSON()) } : rest;
}

/** Whether a payload has shared `data`, and is serialised member by member. */
export function hasSharedData(payload: object): payload is SharedPayload {
  const { data, toJSON } = payload as Record<string, unknown>;
  return isShared(data) && toJSON === undefined && Object.keys(payload).includes('data');
}

/** Whether a payload has shared `data` and nothing else, as most have. */
export function hasOnlySharedData(payload: object): payload is { data: object } {
  for (const name in payload) if (name !== 'data') return false;
  return isShared((payload as ExecutionResult).data) && Object.getPrototypeOf(payload) === Object.prototype;
}

/** Returns the text of an operation's `next` message up to its payload. */
export function messageStart(id: string): string {
  return `{"id":${JSON.stringify(id)},"type":"${MessageType.Next}","payload":`;
}

/** Returns a payload's JSON before and after the value of its `data`. */
export function textAroundData(payload: SharedPayload): [before: string, after: string] {
  let before = '{';
  let after: string | undefined;
  for (const name of Object.keys(payload)) {
    if (name === 'data') {
      after = '';
      continue;
    }
    const member = JSON.stringify({ [name]: payload[name] }).slice(1, -1);
    if (member === '') continue;
    if (after === undefined) before += `${member},`;
    else after += `,${member}`;
  }
  return [`${before}"data":`, `${after}}`];
}
