// The messages and close codes of graphql-transport-ws.
import { CloseCode, type JSONMessageReplacer, type Message, MessageType, stringifyMessage } from 'graphql-ws';
import { findAccessError } from '../execution/access-error';
import { DocumentTooLarge } from '../server/limits/document-text';
import type { CloseReason, Protocol } from '../server/socket';
import { IS_VERSION_5 } from './version-5';

// The client of graphql-ws reconnects after each of these three, and after 4403. It gives up after 1011 and 4500.
export const GOING_AWAY = 1001;
const SERVICE_RESTART = 1012;
const TRY_AGAIN_LATER = 1013;
/** The client gives up after this one too, because it would only send the same message again. */
export const MESSAGE_TOO_BIG = 1009;

const MAX_CLOSE_REASON_BYTES = 123;

/** Words an operation's messages exactly as graphql-ws does. */
export function createProtocol(replacer: JSONMessageReplacer | undefined): Protocol {
  const text = (id: string, type: MessageType, payload?: object): string =>
    stringifyMessage((payload ? { id, type, payload } : { id, type }) as Message, replacer);
  // An operation with a backlog sends its results in a row. To keep this text for each would add 5% to a socket's memory.
  let latestId: string | undefined;
  let latestStart = '';
  return {
    beforeResult(id) {
      if (id !== latestId) latestStart = `{"id":${JSON.stringify(id)},"type":"next","payload":`;
      latestId = id;
      return latestStart;
    },
    afterResult: () => '}',
    wholeResult: replacer && ((id, result) => text(id, MessageType.Next, result)),
    update: (id, resume) => text(id, MessageType.Next, { extensions: { resume } }),
    errors: (id, errors) => text(id, MessageType.Error, errors),
    complete: (id) => text(id, MessageType.Complete),
    isFatal: (error, isStarting) =>
      isStarting ? !(error instanceof DocumentTooLarge) : IS_VERSION_5 && !findAccessError(error),
  };
}

/** Returns the code and text with which to close a socket. In production, the text hides an internal error's message. */
export function closeFrame(
  reason: CloseReason,
  cause: unknown,
  isProd: boolean,
): [code: number, text: string] {
  if (reason === 'draining') return [SERVICE_RESTART, 'Service restart'];
  if (reason === 'disposed') return [GOING_AWAY, 'Going away'];
  if (reason === 'crashed') return [CloseCode.InternalServerError, describeCrash(cause, isProd)];
  // A guard that can't check or listen says nothing of the user.
  const denial = findAccessError(cause);
  return denial && denial.code !== 'CHECK_FAILED'
    ? [CloseCode.Forbidden, denial.code]
    : [TRY_AGAIN_LATER, 'Try again later'];
}

/** Returns `text` if it fits in a close frame. */
export function fitReason(text: string, ifTooLong: string): string {
  return Buffer.byteLength(text) > MAX_CLOSE_REASON_BYTES ? ifTooLong : text;
}

function describeCrash(error: unknown, isProd: boolean): string {
  const fallback = 'Internal server error';
  try {
    return isProd ? fallback : fitReason(String(error instanceof Error ? error.message : error), fallback);
  } catch {
    // A hook may throw anything, even an object that can't be turned into text.
    return fallback;
  }
}
