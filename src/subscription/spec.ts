import type { MessageMeta } from '../core/delivery';
import { type Match, matchOf, withMatch } from '../core/match';
import { type AsyncContext, bindPredicate, bindToContext } from '../util/async-context';
import { isObject } from '../util/check';
import type { IteratorOptions } from './options';

/** A callback of the subscriber's that is called with each message. */
export type MessageCallback = (payload: unknown, meta: MessageMeta) => unknown;

/**
 * What one iterator or listener asked for. Its options are read once, here, and each callback among them is bound
 * to the subscriber's async context, so that no other file has to think of that.
 */
export class SubscriptionSpec {
  readonly pattern: boolean;
  readonly after: unknown;
  /** Whether it asked for its topics from the start. It then ends at any loss, whatever its other options say. */
  readonly isWhole: boolean;
  readonly filter: MessageCallback | undefined;
  readonly map: MessageCallback | undefined;
  readonly initial: (() => unknown) | undefined;
  readonly onEnd: IteratorOptions['onEnd'];
  readonly signal: AbortSignal | undefined;
  readonly onGap: 'ignore' | 'error' | 'initial';
  /** What `onGap` is when a filter or the predicate of `withFilter` has thrown over a durable message. */
  readonly onSkip: 'ignore' | 'error' | 'initial';
  /** Whether an unread value may be replaced, so that it must be judged as it is read, and not as it arrives. */
  replacesUnread = false;
  readonly maxQueue: number | undefined;
  readonly overflow: 'error' | 'drop-oldest' | undefined;

  constructor(
    /** The options as they were given, which may be any value that a `triggerTransform` understands. */
    readonly options: unknown,
    private readonly context: AsyncContext | undefined,
    /** The options that apply, if those aren't all that were given. */
    applied: IteratorOptions = isObject(options) ? options : {},
  ) {
    const { filter, map, initial, onEnd } = applied;
    this.pattern = Boolean(applied.pattern);
    this.after = applied.after ?? undefined;
    this.isWhole = applied.after === 'start';
    const { onGap, overflow } = this.isWhole ? ({ onGap: 'error', overflow: 'error' } as const) : applied;
    this.filter = filter ? withMatch(bindPredicate(filter, context), matchOf(filter)) : undefined;
    this.map = map ? bindToContext(map, context) : undefined;
    this.initial = initial ? bindToContext(initial, context) : undefined;
    this.onEnd = onEnd ? bindToContext(onEnd, context) : undefined;
    this.signal = applied.signal ?? undefined;
    this.onGap = onGap ?? (initial ? 'initial' : 'ignore');
    this.onSkip = onGap ?? (initial ? 'initial' : 'error');
    this.maxQueue = applied.maxQueue ?? undefined;
    this.overflow = overflow ?? undefined;
  }

  /** What the filter requires of a payload, if `where` made it. */
  get match(): Match | undefined {
    return matchOf(this.filter);
  }

  /** Whether `after` is a reconnecting client's, and not that of the options. */
  get isResumed(): boolean {
    return Object.getPrototypeOf(this) instanceof SubscriptionSpec;
  }

  /** The same spec for a client that resumes from `after`, or from now if that is `undefined`. */
  resumingFrom(after: string | undefined): SubscriptionSpec {
    return Object.create(this, { after: { value: after } }) as SubscriptionSpec;
  }

  /** Runs a task that may reach the subscriber's own code, in the async context in which it subscribed. */
  inContext<Result>(task: () => Result): Result {
    return this.context ? this.context.runInAsyncScope(task) : task();
  }
}

/** Shared by all subscribers that have no options and no code of their own, which keeps an idle one small. */
export const DEFAULT_SPEC = new SubscriptionSpec(undefined, undefined);

/** A listener's spec. Of an iterator's options, only `pattern` and `after` apply to it. */
export function listenerSpec(options: unknown): SubscriptionSpec {
  if (options === undefined) return DEFAULT_SPEC;
  const { pattern, after }: IteratorOptions = isObject(options) ? options : {};
  return new SubscriptionSpec(options, undefined, { pattern, after });
}
