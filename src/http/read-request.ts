// Turns an HTTP request into a GraphQL one, or throws a `Refusal`.
import type { Account } from '../server/limits/byte-budget';
import { weighRequest } from '../server/limits/json-size';
import type { OperationRequest } from '../server/options';
import { isObject } from '../util/check';
import { now, startTimeout, stopTimer, type Timer } from '../util/timers';
import { parseMediaType } from './formats';
import type { RequestHead } from './options';
import { Refusal, wrongMethod } from './refusal';
import type { ResponseSocket } from './response-socket';

/** A body may take longer by the time that its bytes need at this speed, which is 64 kbit/s. */
const SLOWEST_BYTES_PER_MS = 8;
/** What a chunk takes beside its bytes. A client could send each byte as a chunk. */
const BYTES_PER_CHUNK = 256;

const utf8 = new TextDecoder('utf-8', { fatal: true });

/** Passes on the chunks of a body until it ends or `take` returns false. It rejects if the client goes away. */
export type BodyReader = (take: (chunk: Uint8Array) => boolean) => Promise<void>;

/**
 * A body that has yet to be read, what a body parser has made of it (text, bytes or a value), or the parameters that a
 * GraphQL server has taken from the request by its own rules.
 */
export type RequestBody = { read: BodyReader } | { parsed: unknown } | { params: object };

/** What reading a request may cost. */
interface ReadLimits {
  readonly maxBytes: number;
  /** How long in ms a body may take, beside the time for its bytes. */
  readonly timeout: number;
  /** A body counts toward this while it arrives. */
  readonly memory: Account;
  readonly socket: Pick<ResponseSocket, 'stopReading'>;
}

/** Returns a request's operation, and an estimate of the memory that it takes. */
export async function readRequest(
  { method, url = '', headers }: RequestHead,
  body: RequestBody,
  limits: ReadLimits,
): Promise<[request: OperationRequest, bytes: number]> {
  const { maxBytes } = limits;
  if ('params' in body) return readJson(toText(body.params), maxBytes);
  if (method === 'GET') return readQueryString(url, maxBytes);
  if (method !== 'POST') throw wrongMethod('The method must be GET or POST', 'GET, POST');
  // A form on another site can't send this type, and a script there needs the server's consent to.
  const { type, parameters } = parseMediaType(headers['content-type'] ?? '');
  if (type !== 'application/json') throw new Refusal(415, 'Content-Type must be application/json');
  if (Number(headers['content-length']) > maxBytes) throw tooLarge(maxBytes);
  if ('read' in body) {
    if (!/^utf-?8$/.test(parameters.get('charset') ?? 'utf-8'))
      throw new Refusal(415, 'The charset must be UTF-8');
    if ((headers['content-encoding'] ?? 'identity') !== 'identity')
      throw new Refusal(415, 'The body must not be compressed');
  }
  return readJson(toText('read' in body ? await collect(body.read, limits) : body.parsed), maxBytes);
}

function readJson(text: string, maxBytes: number): [OperationRequest, number] {
  if (Buffer.byteLength(text) > maxBytes) throw tooLarge(maxBytes);
  const bytes = weigh(text, maxBytes);
  return [checkRequest(parseJson(text, 'The body')), bytes];
}

function readQueryString(url: string, maxBytes: number): [OperationRequest, number] {
  if (url.length > maxBytes) throw new Refusal(414, `The URL is longer than ${maxBytes} bytes`);
  const search = new URLSearchParams(url.slice(url.indexOf('?') + 1));
  let bytes = weigh(JSON.stringify(url), maxBytes);
  const json = (name: string): unknown => {
    const text = search.get(name);
    if (!text) return undefined;
    bytes += weigh(text, maxBytes);
    return parseJson(text, `The parameter "${name}"`);
  };
  const request = checkRequest({
    query: search.get('query'),
    operationName: search.get('operationName'),
    variables: json('variables'),
    extensions: json('extensions'),
  });
  return [request, bytes];
}

async function collect(read: BodyReader, limits: ReadLimits): Promise<Buffer> {
  const { maxBytes, timeout, memory, socket } = limits;
  const chunks: Uint8Array[] = [];
  const began = now();
  let length = 0;
  let isWanted = true;
  let timer: Timer | undefined;
  try {
    await new Promise<void>((resolve, reject) => {
      const checkPace = (): void => {
        const left = began + timeout + length / SLOWEST_BYTES_PER_MS - now();
        if (left > 0) timer = startTimeout(checkPace, Math.min(left, timeout));
        else reject(new Refusal(408, 'The body took too long to arrive'));
      };
      const cutShort = (): void => reject(new Refusal(400, 'The body was cut short'));
      socket.stopReading = cutShort;
      checkPace();
      read((chunk) => {
        if (!isWanted) return false;
        length += chunk.length;
        chunks.push(chunk);
        memory.add(chunk.length + BYTES_PER_CHUNK);
        if (length > maxBytes) reject(tooLarge(maxBytes));
        return length <= maxBytes;
      }).then(resolve, cutShort);
    });
    return Buffer.concat(chunks);
  } finally {
    isWanted = false;
    socket.stopReading = undefined;
    stopTimer(timer);
    memory.add(-length - chunks.splice(0).length * BYTES_PER_CHUNK);
  }
}

/** A body parser's value becomes text again, so that the limits are the same with and without one. */
function toText(body: unknown): string {
  if (body === undefined)
    throw new Refusal(500, 'The body has been read, but request.body is not set', 'INTERNAL_SERVER_ERROR');
  if (typeof body === 'string') return body;
  const isBytes = ArrayBuffer.isView(body);
  try {
    return isBytes ? utf8.decode(body as Uint8Array) : JSON.stringify(body);
  } catch {
    throw isBytes ? new Refusal(400, 'The body is not UTF-8') : tooComplex();
  }
}

function weigh(json: string, maxBytes: number): number {
  const bytes = weighRequest(json, maxBytes);
  if (bytes === undefined) throw tooComplex();
  return bytes;
}

function parseJson(text: string, subject: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw new Refusal(400, `${subject} is not valid JSON`);
  }
}

function checkRequest(request: unknown): OperationRequest {
  if (!isRecord(request)) throw new Refusal(400, 'The body must be one JSON object');
  const { query, operationName } = request;
  if (typeof query !== 'string') throw new Refusal(400, 'The request must have a "query" that is a string');
  if (operationName != null && typeof operationName !== 'string')
    throw new Refusal(400, '"operationName" must be a string');
  for (const name of ['variables', 'extensions'])
    if (request[name] != null && !isRecord(request[name]))
      throw new Refusal(400, `"${name}" must be an object`);
  return { ...request, query, operationName: operationName || undefined };
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return isObject(value) && !Array.isArray(value);
}

function tooLarge(maxBytes: number): Refusal {
  return new Refusal(413, `The body is larger than ${maxBytes} bytes`);
}

function tooComplex(): Refusal {
  return new Refusal(413, 'The request has too many values, or is nested too deeply');
}
