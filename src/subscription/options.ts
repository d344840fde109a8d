import type { MessageMeta } from '../core/delivery';
import type { EndReason } from '../core/inspect/types';
import { QUEUE_RULES, type QueueOptions } from '../core/options';
import { aFunction, check, checkOptions, isObject, oneOf, type Rule } from '../util/check';
import { refuseMisplacedOptions } from './access-options';

/** Options of `subscribe`. Keys of your own reach `triggerTransform`. */
export interface SubscribeOptions {
  /** Takes the topic as a Redis glob. */
  pattern?: boolean | undefined;
  /**
   * On durable topics: the cursor to resume from. `null` means now. `'start'` means from the first message, and then
   * the subscription ends rather than go on with a part missing, whatever `onGap` and `overflow` say.
   */
  after?: string | null | undefined;
}

/** Options of one iterator. It gets payloads of type `T`, and yields an `R` for each, after the `I`s of `initial`. */
export interface IteratorOptions<T = unknown, R = T, I = R> extends SubscribeOptions, QueueOptions {
  /**
   * Runs before queueing, one message at a time. If it throws, the message is skipped and the error reported, and on a
   * durable topic that is a gap. A filter made by `where` is indexed, so the messages that it doesn't match cost this
   * subscriber nothing.
   */
  filter?: ((payload: T, meta: MessageMeta) => unknown) | undefined;
  /** Gives what is yielded, when the message is read. If it throws, the iterator ends with that error. */
  map?: ((payload: T, meta: MessageMeta) => R | PromiseLike<R>) | undefined;
  /** Values to yield first. Called once the subscription is confirmed, so that nothing falls in between. */
  initial?: (() => Iterable<NoInfer<R> | I> | PromiseLike<Iterable<NoInfer<R> | I>>) | undefined;
  /** Ends the iterator. */
  signal?: AbortSignal | undefined;
  /** Called exactly once, however the iterator ends, with the reason. */
  onEnd?: ((reason: EndReason) => unknown) | undefined;
  /**
   * After messages may have been missed: go on, reject with `GAP`, or yield `initial()` again. The default is
   * `'initial'` where there is an `initial`. Otherwise it is `'error'` when `filter` or `withFilter` throws on a
   * durable topic, and `'ignore'` for a gap on a plain one.
   */
  onGap?: 'ignore' | 'error' | 'initial' | undefined;
}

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

/** @internal The names in `SubscribeOptions`. */
export const SUBSCRIBE_OPTION_KEYS = ['pattern', 'after'];

/** @internal The names in `IteratorOptions`. */
export const ITERATOR_OPTION_KEYS = [...SUBSCRIBE_OPTION_KEYS, ...Object.keys(ITERATOR_RULES)];

/** @internal Throws if an iterator's options are wrong. */
export function checkIteratorOptions(options: unknown): void {
  refuseMisplacedOptions(options);
  if (!isObject(options)) return;
  checkOptions(options, ITERATOR_RULES);
  if (options.onGap === 'initial') check("With onGap: 'initial', initial", options.initial, aFunction);
}
