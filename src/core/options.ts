import {
  aDuration,
  aFunction,
  aLimit,
  aString,
  check,
  checkOptions,
  isObject,
  oneOf,
  type Rule,
} from '../util/check';
import type { PubSubEvent } from './events';

/** Where a message came from. */
export interface MessageMeta {
  /** The topic that it was published to. */
  readonly topic: string;
  /** The pattern that matched, on a pattern subscription. */
  readonly pattern?: string;
  /** On durable topics: where to resume to get every later message of all the iterator's topics. */
  readonly cursor?: string;
}

/** How much an iterator may fall behind. An iterator's own values win over its engine's. */
export interface QueueOptions {
  /** Unread messages per iterator. Default: 10,000. `Infinity` is allowed. */
  maxQueue?: number | undefined;
  /**
   * Past `maxQueue`, `'error'` (the default) unsubscribes, hands over what is queued and rejects with
   * `QUEUE_OVERFLOW`. `'drop-oldest'` suits values that replace each other, such as prices or positions.
   */
  overflow?: 'error' | 'drop-oldest' | undefined;
}

/** Turns what a resolver subscribes to into a topic. It gets the options of the subscription. */
export type TriggerTransform = (trigger: string | Array<string | number>, options?: unknown) => string;

/** The options that every engine takes, apart from those for serializing. */
export interface CoreOptions extends QueueOptions {
  /** Put before every channel, to keep environments that share a server apart. The application never sees it. */
  prefix?: string | undefined;
  /** Hears of connections, gaps, overflows and errors. Without it, each distinct problem is logged once. */
  onEvent?: ((event: PubSubEvent) => unknown) | undefined;
  /** Applies to subscribing only. */
  triggerTransform?: TriggerTransform | undefined;
  /** A larger publish rejects with `MESSAGE_TOO_LARGE`. Default: 8 MiB. */
  maxMessageBytes?: number | undefined;
  /** The longest a publish waits, in ms. Default: 10,000. */
  publishTimeout?: number | undefined;
  /** Publishes waiting to be sent or answered. Past it they reject with `TOO_MANY_PENDING`. Default: 64 MiB. */
  maxPendingBytes?: number | undefined;
  /** A connection silent this long is probed, and replaced after as long again. In ms, or `false`. Default: 5,000. */
  heartbeat?: number | false | undefined;
}

/** Options of `subscribe`. Keys of your own reach `triggerTransform`. */
export interface SubscribeOptions {
  /** Takes the topic as a Redis glob. */
  pattern?: boolean | undefined;
  /** On durable topics: the cursor to resume from. `null` means now. */
  after?: string | null | undefined;
}

/** Options of one iterator, which gets payloads of type `T` and yields values of type `R`. */
export interface IteratorOptions<T = unknown, R = T> extends SubscribeOptions, QueueOptions {
  /** Runs before queueing, one message at a time. If it throws, the message is skipped and the error reported. */
  filter?: ((payload: T, meta: MessageMeta) => unknown) | undefined;
  /** Gives what is yielded, when the message is read. If it throws, the iterator ends with that error. */
  map?: ((payload: T, meta: MessageMeta) => R | PromiseLike<R>) | undefined;
  /** Values to yield first. Called once the subscription is confirmed, so that nothing falls in between. */
  initial?: (() => Iterable<R> | PromiseLike<Iterable<R>>) | undefined;
  /** Ends the iterator. */
  signal?: AbortSignal | undefined;
  /** Called exactly once, however the iterator ends. */
  onEnd?: (() => unknown) | undefined;
  /** After messages may have been missed: go on (the default), reject with `GAP`, or yield `initial()` again. */
  onGap?: 'ignore' | 'error' | 'initial' | undefined;
}

const QUEUE_RULES = { maxQueue: aLimit, overflow: oneOf('error', 'drop-oldest') };

const CORE_RULES = {
  ...QUEUE_RULES,
  prefix: aString,
  onEvent: aFunction,
  triggerTransform: aFunction,
  maxMessageBytes: aLimit,
  publishTimeout: aDuration,
  maxPendingBytes: aLimit,
  heartbeat: {
    expected: `false or ${aDuration.expected}`,
    test: (value: unknown): boolean => value === false || aDuration.test(value),
  },
};

/** @internal The names in `CoreOptions`. */
export const CORE_OPTION_KEYS = Object.keys(CORE_RULES);

const aSignal: Rule = {
  expected: 'an AbortSignal',
  test: (value) => isObject(value) && 'aborted' in value && typeof value.addEventListener === 'function',
};

const ITERATOR_RULES = {
  ...QUEUE_RULES,
  filter: aFunction,
  map: aFunction,
  initial: aFunction,
  signal: aSignal,
  onEnd: aFunction,
  onGap: oneOf('ignore', 'error', 'initial'),
};

/** @internal The names in `IteratorOptions`. */
export const ITERATOR_OPTION_KEYS = ['pattern', 'after', ...Object.keys(ITERATOR_RULES)];

/** @internal An engine's limits, with the defaults filled in. */
export type Limits = Required<Omit<CoreOptions, 'prefix' | 'onEvent' | 'triggerTransform'>>;

/** @internal Checks an engine's options and gives its limits. */
export function readLimits(options: CoreOptions): Limits {
  checkOptions(options, CORE_RULES);
  return {
    maxQueue: options.maxQueue ?? 10_000,
    overflow: options.overflow ?? 'error',
    maxMessageBytes: options.maxMessageBytes ?? 8 * 2 ** 20,
    publishTimeout: options.publishTimeout ?? 10_000,
    maxPendingBytes: options.maxPendingBytes ?? 64 * 2 ** 20,
    heartbeat: options.heartbeat ?? 5000,
  };
}

const NO_OPTIONS: IteratorOptions = Object.freeze({});

/**
 * Our view of a subscription's options, which may be any value that a `triggerTransform` understands.
 * @internal
 */
export function optionsIn(options: unknown): IteratorOptions {
  return isObject(options) ? options : NO_OPTIONS;
}

/** @internal Throws if an iterator's options are wrong. */
export function checkIteratorOptions(options: unknown): void {
  if (!isObject(options)) return;
  checkOptions(options, ITERATOR_RULES);
  if (options.onGap === 'initial') check("With onGap: 'initial', initial", options.initial, aFunction);
}
