import { renewEvent } from '../core/message-identity';
import { misuse } from '../util/check';
import { callSafely } from '../util/promises';
import type { SubscriptionSpec } from './spec';

/** What one call of `initial` has returned. It may be the subscriber's generator, so it is read in their async context. */
export class InitialValues {
  private readonly iterator: Iterator<unknown>;
  /** The step that `isAtEnd` has read ahead. */
  private ahead: IteratorResult<unknown> | undefined = undefined;

  /** Throws if `values` isn't iterable. */
  constructor(
    values: unknown,
    private readonly spec: SubscriptionSpec,
  ) {
    const iterable = values as Iterable<unknown> | null | undefined;
    if (typeof iterable?.[Symbol.iterator] !== 'function') {
      throw misuse('The result of initial', 'an iterable, such as an array', values);
    }
    this.iterator = spec.inContext(() => iterable[Symbol.iterator]());
  }

  next(): IteratorResult<unknown> {
    const step = this.ahead ?? this.read();
    this.ahead = undefined;
    // The value may be an earlier message that the application has kept.
    renewEvent(step.value);
    return step;
  }

  /** Whether no value follows the one that `next` has given last. It reads ahead to find out. */
  isAtEnd(): boolean {
    return (this.ahead ??= this.read()).done === true;
  }

  /** Ends the iterator early. */
  close(onError: (error: unknown) => void): void {
    callSafely(() => this.spec.inContext(() => this.iterator.return?.()), onError);
  }

  private read(): IteratorResult<unknown> {
    return this.spec.inContext(() => this.iterator.next());
  }
}
