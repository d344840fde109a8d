import type { ExecutionResult } from 'graphql';
import { type Source, sourceOf } from '../subscription/source';
import { type Abortable, addAbortTarget, removeAbortTarget } from '../util/abort';
import { isThenable, noop } from '../util/promises';
import { Queue } from '../util/queue';
import { claimYieldExemption, mustYieldOnWaking, park, type Resumable } from '../util/time-slicing';
import type { GroupMember } from './group-member';
import type { EventResult } from './group-registry';
import { POLL_RESULT, type PollableResults } from './pollable-results';

type Step = IteratorResult<ExecutionResult, void>;
type PendingRead = (step: Step | Promise<never>) => void;

/** The ways in which the GraphQL server takes part in a stream's life. */
interface StreamHooks {
  /** When this signal aborts, the stream fails with its reason. */
  signal?: AbortSignal | null;
  /** Takes an error of the source, and rejects with it in the form that the server would report. */
  formatError?(error: unknown): Promise<never>;
  onEnd?(): void;
}

/**
 * Reads one subscriber's events and yields their results in order, executing one at a time. It isn't a generator
 * function, because a generator can't be ended while it waits for an event.
 */
export class ResultStream
  implements AsyncGenerator<ExecutionResult, void, void>, PollableResults, Resumable, Abortable
{
  private readonly pendingReads = new Queue<PendingRead>();
  /** This is set if the source is an iterator of one of our engines, which can be read without a promise. */
  private readonly engineSource: Source | undefined;
  /** Whether an event is being awaited or executed. */
  private busy = false;
  private started = false;
  private closing: Promise<Step> | undefined;
  /** An error that no call of `next()` has rejected with yet. */
  private failure: { error: unknown } | undefined;
  /**
   * A finished result that waits for a `next()`. Polling can start an execution that ends before anyone asks for it.
   */
  private readyResult: ExecutionResult | undefined;
  private onResume: () => void = noop;

  constructor(
    private readonly source: AsyncIterator<unknown>,
    private readonly member: GroupMember,
    private readonly hooks: StreamHooks,
  ) {
    this.engineSource = sourceOf(source);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<Step> {
    if (!this.started) this.start();
    const value = this[POLL_RESULT]();
    return value === undefined ? this.nextLater() : Promise.resolve({ value, done: false });
  }

  /** Takes the next result if it is available at once. */
  [POLL_RESULT](): ExecutionResult | undefined {
    if (this.busy || this.readyResult || !this.started) return undefined;
    const delivery = this.engineSource?.poll();
    return delivery && this.execute(delivery.payload);
  }

  return(): Promise<Step> {
    this.failure = this.readyResult = undefined;
    return this.close();
  }

  async throw(error: unknown): Promise<never> {
    await this.return();
    throw error;
  }

  abort(): void {
    this.fail(this.hooks.signal!.reason);
  }

  resume(): void {
    const { onResume } = this;
    this.onResume = noop;
    onResume();
  }

  private start(): void {
    const { signal } = this.hooks;
    this.started = true;
    this.member.join();
    if (signal?.aborted) this.abort();
    else if (signal && !this.closing) addAbortTarget(signal, this);
  }

  private nextLater(): Promise<Step> {
    return new Promise((resolve) => {
      this.pendingReads.push(resolve);
      this.advance();
    });
  }

  /** Hands a finished result to a pending `next()`, and reads the source if another `next()` is still pending. */
  private advance(): void {
    if (this.readyResult && this.pendingReads.size > 0) {
      this.pendingReads.shift()!({ value: this.readyResult, done: false });
      this.readyResult = undefined;
    }
    if (this.closing) return this.settlePendingReads();
    if (this.busy || this.pendingReads.size === 0) return;
    this.busy = true;
    try {
      // A source that isn't ours may run the subscriber's code when it is read, so it needs the subscriber's async
      // context.
      const step = this.engineSource
        ? this.source.next()
        : this.member.context.runInAsyncScope(() => this.source.next());
      Promise.resolve(step).then(this.onEvent, this.onSourceError);
    } catch (error) {
      this.onSourceError(error);
    }
  }

  private readonly onEvent = (step: IteratorResult<unknown>): void => {
    if (step.done) return void this.close(true);
    const payload = step.value;
    // The first member of each group may skip the wait, so that different operations load their data in one batch.
    if (this.mayRunNow() || (this.member.isFirstToExecute(payload) && claimYieldExemption()))
      this.executeAndDeliver(payload);
    else this.runInLaterTurn(() => this.executeAndDeliver(payload));
  };

  private executeAndDeliver(payload: unknown): void {
    this.busy = false;
    const result = this.execute(payload);
    if (!this.busy) this.deliver(result);
  }

  private readonly onSourceError = (error: unknown): void => {
    if (this.hooks.formatError)
      this.hooks.formatError(error).catch((formatted: unknown) => this.fail(formatted));
    else this.fail(error);
  };

  /**
   * Returns the event's result if it is available at once. Otherwise the stream is busy until the result is
   * delivered.
   */
  private execute(payload: unknown): EventResult {
    try {
      const outcome = this.member.resultFor(payload);
      if (!isThenable(outcome)) return outcome;
      this.deliverWhenReady(outcome as PromiseLike<EventResult>);
    } catch (error) {
      this.fail(error);
    }
    return undefined;
  }

  private deliverWhenReady(outcome: PromiseLike<EventResult>): void {
    this.busy = true;
    outcome.then(
      (result) => (this.mayRunNow() ? this.deliver(result) : this.runInLaterTurn(() => this.deliver(result))),
      (error: unknown) => this.fail(error),
    );
  }

  private deliver(result: EventResult): void {
    this.busy = false;
    if (!this.closing) this.readyResult = result;
    this.advance();
  }

  /**
   * Whether the stream may go on without yielding to the event loop. One event wakes all of its subscribers at once,
   * and they would block the loop if none yielded. A subscriber whose queue is full never waits.
   */
  private mayRunNow(): boolean {
    return !mustYieldOnWaking() || this.engineSource?.full === true;
  }

  private runInLaterTurn(task: () => void): void {
    this.onResume = task;
    park(this);
  }

  private fail(error: unknown): void {
    if (this.closing) return;
    this.failure = { error };
    void this.close();
  }

  // The promise never rejects, because servers don't catch a rejection from `return()`.
  private close(sourceEnded = false): Promise<Step> {
    if (!this.closing) {
      const finished = (): Step => ({ value: undefined, done: true });
      this.member.leave();
      if (this.hooks.signal) removeAbortTarget(this.hooks.signal, this);
      this.closing = new Promise((resolve) => resolve(sourceEnded || this.source.return?.())).then(
        finished,
        finished,
      );
      this.hooks.onEnd?.();
    }
    this.settlePendingReads();
    return this.closing;
  }

  /** Settles the pending calls of `next()` on a closed stream. If the stream failed, the first of them rejects. */
  private settlePendingReads(): void {
    while (this.pendingReads.size > 0) {
      const { failure } = this;
      this.failure = undefined;
      this.pendingReads.shift()!(failure ? Promise.reject(failure.error) : { value: undefined, done: true });
    }
  }
}

/** Creates the stream of results for a source. If `createMember` throws, the source is ended. */
export function createResultStream(
  source: AsyncIterable<unknown>,
  createMember: () => GroupMember,
  hooks: StreamHooks,
): ResultStream {
  const iterator = source[Symbol.asyncIterator]();
  try {
    return new ResultStream(iterator, createMember(), hooks);
  } catch (error) {
    new Promise((resolve) => resolve(iterator.return?.())).catch(noop);
    hooks.onEnd?.();
    throw error;
  }
}
