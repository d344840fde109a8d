import type { Body, MessageMeta } from './core/delivery';
import type { Codec } from './core/application-topics';
import { encodeFailed, withPrivateCause } from './errors';
import { aFunction, checkOptions, misuse, oneOf } from './util/check';
import { quote } from './util/quote';

/* oxlint-disable typescript/no-explicit-any -- functions typed for graphql-redis-subscriptions must fit */

/** As the second argument of `JSON.parse`. */
export type Reviver = (key: any, value: any) => any;

/** Turns a payload into the text or bytes that are sent. */
export type Serializer = (payload: any) => string | Uint8Array;

/** Turns the bytes that arrived into a payload. */
export type Deserializer = {
  // The body is always a Buffer, but graphql-redis-subscriptions declares the union. A method takes either.
  read(body: string | Buffer, context: { channel: string; pattern?: string }): any;
}['read'];

/* oxlint-enable typescript/no-explicit-any */

/** How payloads become bytes and back. The default is JSON. */
export interface SerializerOptions {
  /** Passed to `JSON.parse`, for example `dateReviver`. It can't be combined with `deserializer`. */
  reviver?: Reviver | undefined;
  /** Replaces `JSON.stringify`. */
  serializer?: Serializer | undefined;
  /** Replaces `JSON.parse`. If it throws, the body is delivered as it came and `DECODE_FAILED` is reported. */
  deserializer?: Deserializer | undefined;
  /** With `'messageBuffer'` or `'message_buffer'`, a topic's messages are delivered as bytes unless there is a `deserializer`. */
  messageEventName?: string | undefined;
  /** With `'pmessageBuffer'` or `'pmessage_buffer'`, the same for patterns. */
  pmessageEventName?: string | undefined;
}

/**
 * How an engine's encoding differs from the default. `MQTTPubSub` must write the bytes that graphql-mqtt-subscriptions does.
 * @internal
 */
export interface EncodingRules {
  /** The encoding of text, if it isn't UTF-8. */
  encoding?: BufferEncoding;
  /** Whether a `Buffer` payload goes through `JSON.stringify` like any other. */
  buffersAsJson?: boolean;
}

const RULES = {
  reviver: aFunction,
  serializer: aFunction,
  deserializer: aFunction,
  messageEventName: oneOf('message', 'messageBuffer', 'message_buffer'),
  pmessageEventName: oneOf('pmessage', 'pmessageBuffer', 'pmessage_buffer'),
};

/** @internal The names in `SerializerOptions`. */
export const SERIALIZER_OPTION_KEYS = Object.keys(RULES);

const BYTE_ORDER_MARK = 0xfeff;
const STARTS_AS_JSON = /^\s*[{["]/;

/** @internal An engine's encoding and decoding. */
export class PayloadCodec implements Codec {
  private readonly reviver: Reviver | undefined;
  private readonly serializer: Serializer | undefined;
  private readonly deserializer: Deserializer | undefined;
  private readonly binaryTopics: boolean;
  private readonly binaryPatterns: boolean;

  constructor(
    options: SerializerOptions,
    private readonly rules: EncodingRules = {},
  ) {
    checkOptions(options, RULES);
    if (options.reviver && options.deserializer) {
      throw new TypeError("Reviver and deserializer can't be used together");
    }
    this.reviver = options.reviver;
    this.serializer = options.serializer;
    this.deserializer = options.deserializer;
    this.binaryTopics = (options.messageEventName ?? 'message') !== 'message';
    this.binaryPatterns = (options.pmessageEventName ?? 'pmessage') !== 'pmessage';
  }

  /** Throws `ENCODE_FAILED`. */
  encode(payload: unknown, topic: string): Body {
    const { serializer } = this;
    const { encoding, buffersAsJson } = this.rules;
    try {
      const asItIs = Buffer.isBuffer(payload) && !buffersAsJson;
      const body = toBody(serializer ? serializer(payload) : asItIs ? payload : JSON.stringify(payload));
      return encoding && typeof body === 'string' ? Buffer.from(body, encoding) : body;
    } catch (cause) {
      throw encodeFailed(`A payload for ${quote(topic)}`, cause);
    }
  }

  /** Where bodies are JSON anyway, the text is sent as it is, so that a deserializer gets every digit of a number. */
  encodeJson(json: string, topic: string): Body {
    if (!this.serializer && !this.rules.encoding) return json;
    let payload: unknown;
    try {
      payload = JSON.parse(json);
    } catch (cause) {
      throw encodeFailed(`A payload for ${quote(topic)}`, cause);
    }
    return this.encode(payload, topic);
  }

  /** Throws `DECODE_FAILED`, after which the caller delivers `raw`. */
  decode(body: Body, meta: MessageMeta): unknown {
    const { deserializer } = this;
    try {
      if (deserializer)
        return deserializer(Buffer.from(body), { channel: meta.topic, pattern: meta.pattern });
      const raw = this.raw(body, meta);
      return typeof raw === 'string' ? this.parse(raw) : raw;
    } catch (cause) {
      const text = `A message on ${quote(meta.topic)} could not be decoded, and was delivered as it came`;
      throw withPrivateCause('DECODE_FAILED', text, cause);
    }
  }

  /** The body as it came. Bytes are copied, since a slice would keep the socket's whole chunk alive. */
  raw(body: Body, meta: MessageMeta): Body {
    const binary = meta.pattern === undefined ? this.binaryTopics : this.binaryPatterns;
    return binary ? Buffer.from(body) : body.toString(this.rules.encoding);
  }

  private parse(text: string): unknown {
    try {
      return JSON.parse(text.charCodeAt(0) === BYTE_ORDER_MARK ? text.slice(1) : text, this.reviver);
    } catch (error) {
      if ((error as Error | undefined)?.name !== 'SyntaxError') throw error;
      // The parser's own message quotes the body.
      if (STARTS_AS_JSON.test(text))
        throw new SyntaxError('The body starts as JSON does, but is not valid JSON');
      return text;
    }
  }
}

/** @internal What a serializer gave, as text or bytes of our own. */
export function toBody(encoded: unknown): Body {
  if (typeof encoded === 'string') return encoded;
  // Copied, because the write comes later and encoders reuse their buffers.
  if (ArrayBuffer.isView(encoded)) {
    return Buffer.from(new Uint8Array(encoded.buffer, encoded.byteOffset, encoded.byteLength));
  }
  if (encoded == null) return '';
  if (typeof encoded === 'number' || typeof encoded === 'boolean' || typeof encoded === 'bigint') {
    return String(encoded);
  }
  throw misuse('The result of serializer', 'a string or bytes', encoded);
}

const ISO_DATE =
  /^((?:\d{4}|[+-]\d{6})-\d\d-\d\d)T(?:[01]\d|2[0-3]):\d\d:\d\d(?:\.\d{1,9})?(?:Z|[+-]\d\d:?\d\d)$/;

/** A `reviver` that turns ISO 8601 timestamps with a time zone into `Date`s. An impossible date stays text. */
export function dateReviver(_key: unknown, value: unknown): unknown {
  const day = typeof value === 'string' ? ISO_DATE.exec(value)?.[1] : undefined;
  if (day === undefined) return value;
  const date = new Date(value as string);
  // Date takes 30 February for 2 March.
  const exists = new Date(`${day}T00:00:00Z`).getUTCDate() === Number(day.slice(-2));
  return exists && !Number.isNaN(date.getTime()) ? date : value;
}
