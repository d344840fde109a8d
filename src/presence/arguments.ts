import { encodeFailed, PubSubError } from '../errors';
import { anObject, check, checkOptions, misuse, type Rule } from '../util/check';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { quote } from '../util/quote';
import type { PresenceOptions, WatchOptions } from './types';

const DEFAULT_TTL_MS = 15_000;
const DEFAULT_LINGER_MS = 5000;
const MAX_ROOM_BYTES = 1024;
const MAX_ID_BYTES = 256;
const MAX_DATA_BYTES = 4096;
const OPTION_KEYS = ['ttl', 'linger'];
const WATCH_OPTION_KEYS = ['as', 'signal', 'onEnd'];

/** The lower limit also catches a time that was given in seconds. */
const aTtl: Rule = {
  expected: 'a number of milliseconds from 200 to 86400000',
  test: (value) => typeof value === 'number' && value >= 200 && value <= 86_400_000,
};

const aLinger: Rule = {
  expected: 'a number of milliseconds from 0 to 300000',
  test: (value) => typeof value === 'number' && value >= 0 && value <= 300_000,
};

/** Who a watcher is in its room. */
export interface Identity {
  readonly id: string;
  /** JSON, or empty if there is none. */
  readonly data: string;
}

/** Checks the options of `createPresence`, and fills in the defaults. */
export function readOptions(options: PresenceOptions): { ttl: number; linger: number } {
  check('The options', options, anObject);
  checkOptions(options, { ttl: aTtl, linger: aLinger });
  warnOfMisspeltKeys(options, OPTION_KEYS);
  return { ttl: options.ttl ?? DEFAULT_TTL_MS, linger: Math.ceil(options.linger ?? DEFAULT_LINGER_MS) };
}

/** Checks a room's name, and gives it as a string. */
export function readRoom(room: unknown): string {
  return readName('A room', room, MAX_ROOM_BYTES);
}

/** Checks the options of `watch`, and gives the watcher's identity if it is to be a member. */
export function readIdentity(options: WatchOptions): Identity | undefined {
  check('The options', options, anObject);
  // A key such as `guard` or `filter` is meant to narrow access, so ignoring it would show the room to everyone.
  const unknown = Object.keys(options).find((key) => !WATCH_OPTION_KEYS.includes(key));
  if (unknown !== undefined)
    throw new TypeError(`watch takes the options as, signal and onEnd, but got ${quote(unknown)}`);
  const { as: member } = options;
  if (member == null) return undefined;
  check('as', member, anObject);
  return { id: readName('as.id', member.id, MAX_ID_BYTES), data: encodeData(member.data) };
}

function readName(name: string, value: unknown, maxBytes: number): string {
  if (Number.isFinite(value) || typeof value === 'bigint') value = String(value);
  if (typeof value !== 'string' || value === '') throw misuse(name, 'a non-empty string or a number', value);
  const bytes = Buffer.byteLength(value);
  if (bytes > maxBytes) throw new TypeError(`${name} may have up to ${maxBytes} bytes, but has ${bytes}`);
  return value;
}

function encodeData(data: unknown): string {
  if (data === undefined) return '';
  let text: string | undefined;
  try {
    text = JSON.stringify(data);
  } catch (error) {
    throw encodeFailed('as.data', error);
  }
  if (text === undefined || data instanceof Promise)
    throw misuse('as.data', 'a value that JSON can hold', data);
  const bytes = Buffer.byteLength(text);
  if (bytes <= MAX_DATA_BYTES) return text;
  throw new PubSubError(
    'MESSAGE_TOO_LARGE',
    `as.data may have up to ${MAX_DATA_BYTES} bytes as JSON, but has ${bytes}`,
  );
}
