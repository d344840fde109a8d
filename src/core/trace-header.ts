// A message's trace context travels as the first property of its body: `{"__trace":"v=1&traceparent=…",…}`, or the
// same in MessagePack. It is put into the encoded body, and cut out again before decoding. So no serializer, reviver
// or `toJSON` ever sees it, and the publisher's object is never touched.
import { isObject } from '../util/check';
import type { Body } from './delivery';

/** A longer header is never sent. One that arrives is removed, and not read. */
export const MAX_HEADER_LENGTH = 2048;

const KEY = '__trace';
const VERSION = 'v=1&';
const JSON_START = `{"${KEY}":"${VERSION}`;
const JSON_START_BYTES = Buffer.from(JSON_START);
const STARTS_AS_JSON_OBJECT = /^\{(\s{0,16}"|\}$)/;
const [OPEN_BRACE, CLOSE_BRACE, QUOTE, COMMA, BACKSLASH, UNDERSCORE] = [0x7b, 0x7d, 0x22, 0x2c, 0x5c, 0x5f];

/** MessagePack's type bytes. The two `FIX` types hold their size in their low bits. */
const [FIXMAP, FIXSTR, STR8, STR16, MAP16] = [0x80, 0xa0, 0xd9, 0xda, 0xde];
const MAX_FIXMAP_SIZE = 15;
const MAX_MAP16_SIZE = 0xffff;
/** The key, and the type of its value. Two bytes of length and the value follow. */
const PACKED_KEY = Buffer.from([FIXSTR + KEY.length, ...Buffer.from(KEY), STR16]);
const VERSION_BYTES = Buffer.from(VERSION);

/** A body without its header. */
interface SplitBody {
  readonly body: Body;
  readonly header: string | undefined;
}

/** Whether a body begins as one with a header does. Every message is asked, and most are told by two bytes. */
export function startsWithHeader(body: Body): boolean {
  if (typeof body === 'string')
    return body.length > 2 && body.charCodeAt(2) === UNDERSCORE && body.startsWith(JSON_START);
  if (body[0] === OPEN_BRACE) return body[2] === UNDERSCORE && hasAt(body, 0, JSON_START_BYTES);
  const at = firstKeyOffset(body);
  return at > 0 && hasAt(body, at, PACKED_KEY) && hasAt(body, at + PACKED_KEY.length + 2, VERSION_BYTES);
}

/**
 * The body to send. It has the header if it is an object in JSON or MessagePack, and stays within `maxBytes` with it.
 * A body that happens to begin like a header always gets one, if need be an empty one, so that it arrives whole.
 */
export function withHeader(body: Body, payload: unknown, header: string | undefined, maxBytes: number): Body {
  if (header !== undefined && canCarryHeader(body, payload)) {
    const joined = join(body, header);
    if (joined.length * 3 <= maxBytes || Buffer.byteLength(joined) <= maxBytes) return joined;
  }
  return startsWithHeader(body) ? join(body, '') : body;
}

/** Takes the header out of a body for which `startsWithHeader` holds. A malformed one is left where it is. */
export function splitHeader(body: Body): SplitBody {
  const bytes = typeof body === 'string' ? Buffer.from(body) : body;
  return (bytes[0] === OPEN_BRACE ? splitJson(bytes) : splitPacked(bytes)) ?? { body, header: undefined };
}

function canCarryHeader(body: Body, payload: unknown): boolean {
  if (!isObject(payload) || ArrayBuffer.isView(payload)) return false;
  if (typeof body === 'string') {
    const isCompact = body.charCodeAt(0) === OPEN_BRACE && body.charCodeAt(1) === QUOTE;
    return (
      (isCompact || STARTS_AS_JSON_OBJECT.test(body)) && body.charCodeAt(body.length - 1) === CLOSE_BRACE
    );
  }
  if (body[0] !== OPEN_BRACE) return isPackedObject(body, payload);
  return STARTS_AS_JSON_OBJECT.test(body.toString('latin1', 0, 18)) && body.at(-1) === CLOSE_BRACE;
}

/** Another binary format may begin with the same byte, so the first key must be one of the payload's too. */
function isPackedObject(body: Buffer, payload: object): boolean {
  const at = firstKeyOffset(body);
  if (at === 0) return false;
  if (mapSize(body) === 0) return body.length === at && Object.keys(payload).length === 0;
  const type = body[at] ?? 0;
  const [start, length] = type === STR8 ? [at + 2, body[at + 1] ?? 0] : [at + 1, type - FIXSTR];
  if (type !== STR8 && (length < 0 || length > 31)) return false;
  return Object.hasOwn(payload, body.toString('utf8', start, start + length));
}

function join(body: Body, header: string): Body {
  if (typeof body !== 'string' && body[0] !== OPEN_BRACE) return joinPacked(body, header);
  const start = `${JSON_START}${header}${body.length === 2 ? '"' : '",'}`;
  return typeof body === 'string'
    ? start + body.slice(1)
    : Buffer.concat([Buffer.from(start), body.subarray(1)]);
}

function joinPacked(body: Buffer, header: string): Buffer {
  if (mapSize(body) === MAX_MAP16_SIZE) return body;
  const value = Buffer.from(VERSION + header);
  const length = Buffer.from([value.length >> 8, value.length & 0xff]);
  return Buffer.concat([mapStart(body, 1), PACKED_KEY, length, value, body.subarray(firstKeyOffset(body))]);
}

function splitJson(body: Buffer): SplitBody | undefined {
  const end = body.indexOf(QUOTE, JSON_START.length);
  if (end === -1 || body[end - 1] === BACKSLASH) return undefined;
  const next = body[end + 1];
  if (next !== COMMA && next !== CLOSE_BRACE) return undefined;
  // The bytes are copied, because a topic and a pattern may be handed the same buffer.
  const from = next === COMMA ? end + 1 : end;
  const rest = Buffer.allocUnsafe(body.length - from);
  body.copy(rest, 0, from);
  rest[0] = OPEN_BRACE;
  return { body: rest, header: readHeader(body, JSON_START.length, end) };
}

function splitPacked(body: Buffer): SplitBody | undefined {
  const start = firstKeyOffset(body) + PACKED_KEY.length + 2;
  const end = start + body.readUInt16BE(start - 2);
  if (end > body.length || mapSize(body) === 0) return undefined;
  const rest = Buffer.concat([mapStart(body, -1), body.subarray(end)]);
  return { body: rest, header: readHeader(body, start + VERSION.length, end) };
}

function readHeader(body: Buffer, start: number, end: number): string | undefined {
  return end > start && end - start <= MAX_HEADER_LENGTH ? body.toString('latin1', start, end) : undefined;
}

/** Where the first key of a MessagePack map is, or 0 if the body doesn't begin as a map. */
function firstKeyOffset(body: Buffer): number {
  if (body.length > 2 && body[0] === MAP16) return 3;
  return body.length > 0 && (body[0]! & 0xf0) === FIXMAP ? 1 : 0;
}

function mapSize(body: Buffer): number {
  return body[0] === MAP16 ? body.readUInt16BE(1) : body[0]! - FIXMAP;
}

/** The first bytes of the same map with one entry more or fewer. */
function mapStart(body: Buffer, change: 1 | -1): Buffer {
  const size = mapSize(body) + change;
  const isShort = body[0] !== MAP16 && size <= MAX_FIXMAP_SIZE;
  return Buffer.from(isShort ? [FIXMAP + size] : [MAP16, size >> 8, size & 0xff]);
}

function hasAt(body: Buffer, offset: number, expected: Buffer): boolean {
  if (body.length < offset + expected.length) return false;
  for (let index = 0; index < expected.length; index++)
    if (body[offset + index] !== expected[index]) return false;
  return true;
}
