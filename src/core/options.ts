import { aDuration, aFunction, aLimit, aString, checkOptions, oneOf } from '../util/check';
import type { PubSubEvent } from './events';
import type { Tracing } from './tracing';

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
  /** Reports spans and metrics. Pass `openTelemetry()`, from `graphql-redis-pubsub/otel`. */
  tracing?: Tracing | undefined;
  /** Maps what a resolver subscribes to onto a topic. `publish` doesn't use it. */
  triggerTransform?: TriggerTransform | undefined;
  /**
   * The most bytes of unread messages per iterator, by their encoded size. Passing it is an overflow like passing
   * `maxQueue`, but a single message always fits. Default: 64 MiB, or no limit where `maxQueue` is `Infinity`.
   */
  maxQueueBytes?: number | undefined;
  /**
   * The most bytes of unread messages in all iterators, each message counted once. Past it, the iterators that are
   * furthest behind overflow, or on a durable topic read from history. Default: an eighth of the heap's limit, which
   * leaves out the iterators whose `maxQueue` is `Infinity`.
   */
  maxTotalQueueBytes?: number | undefined;
  /** A larger publish rejects with `MESSAGE_TOO_LARGE`. Default: 8 MiB. */
  maxMessageBytes?: number | undefined;
  /** The longest a publish waits, in ms. Default: 10,000. */
  publishTimeout?: number | undefined;
  /** Publishes waiting to be sent or answered. Past it they reject with `TOO_MANY_PENDING`. Default: 64 MiB. */
  maxPendingBytes?: number | undefined;
  /** A connection silent this long is probed, and replaced after as long again. In ms, or `false`. Default: 5,000. */
  heartbeat?: number | false | undefined;
  /** How many guards may repeat their `check` at a time. Lower it to spare a small database pool. Default: 16. */
  checkConcurrency?: number | undefined;
  /**
   * With `true`, `inspect` covers every server that has this option and the same `prefix`. `'ask'` is for a tool, which
   * asks those servers and doesn't count as one. By default, `inspect` covers this engine alone.
   */
  inspect?: boolean | 'ask' | undefined;
}

/** @internal How `QueueOptions` are checked. */
export const QUEUE_RULES = { maxQueue: aLimit, overflow: oneOf('error', 'drop-oldest') };

const CORE_RULES = {
  ...QUEUE_RULES,
  prefix: aString,
  onEvent: aFunction,
  triggerTransform: aFunction,
  maxQueueBytes: aLimit,
  maxTotalQueueBytes: aLimit,
  maxMessageBytes: aLimit,
  publishTimeout: aDuration,
  maxPendingBytes: aLimit,
  checkConcurrency: aLimit,
  inspect: {
    expected: "true, false or 'ask'",
    test: (value: unknown): boolean => typeof value === 'boolean' || value === 'ask',
  },
  heartbeat: {
    expected: `false or ${aDuration.expected}`,
    test: (value: unknown): boolean => value === false || aDuration.test(value),
  },
};

/** @internal The names in `CoreOptions`. */
export const CORE_OPTION_KEYS = [...Object.keys(CORE_RULES), 'tracing'];

/** @internal An engine's limits, with the defaults filled in. */
export interface Limits {
  readonly maxQueue: number;
  /** The defaults of these two depend on each iterator's `maxQueue`, so they stay unset here. */
  readonly maxQueueBytes: number | undefined;
  readonly maxTotalQueueBytes: number | undefined;
  readonly overflow: 'error' | 'drop-oldest';
  readonly maxMessageBytes: number;
  readonly publishTimeout: number;
  readonly maxPendingBytes: number;
  readonly heartbeat: number | false;
  readonly checkConcurrency: number;
}

/** @internal Checks an engine's options and gives its limits. */
export function readLimits(options: CoreOptions): Limits {
  checkOptions(options, CORE_RULES);
  return {
    maxQueue: options.maxQueue ?? 10_000,
    maxQueueBytes: options.maxQueueBytes ?? undefined,
    maxTotalQueueBytes: options.maxTotalQueueBytes ?? undefined,
    overflow: options.overflow ?? 'error',
    maxMessageBytes: options.maxMessageBytes ?? 8 * 2 ** 20,
    publishTimeout: options.publishTimeout ?? 10_000,
    maxPendingBytes: options.maxPendingBytes ?? 64 * 2 ** 20,
    heartbeat: options.heartbeat ?? 5000,
    checkConcurrency: options.checkConcurrency ?? 16,
  };
}
