import type { ExecutionResult } from 'graphql';
import { type Source, sourceOf } from '../subscription/source';
import { type Abortable, removeAbortTarget, addAbortTarget } from '../util/abort';
import { isThenable, noop } from '../util/promises';
import { Queue } from '../util/queue';
import { mustYieldOnWaking, park, type Resumable, claimYieldExemption } from '../util/time-slicing';
import type { Member, Outcome } from './sharing';

type Step = IteratorResult<ExecutionResult, void>;
type Waiter = (step: Step | Promise<never>) => void;

/** What a host adds to a stream. */
interface StreamHooks {
  /** Rejects every read once it has fired. */
  signal?: AbortSignal | null;
  /** Rejects with the source's error as the host would pass it on. */
  translate?(error: unknown): Promise<never>;
  onEnd?(): void;
}

/** One subscriber's results, an event at a time. Not a generator, which could not be ended while it waits. */
export class ResultStream implements AsyncGenerator<ExecutionResult, void, void>, Resumable, Abortable {
  private readonly waiters = new Queue<Waiter>();
  /** The source, if it can be read without a promise. */
  private readonly topic: Source | undefined;
  /** An event is being awaited or executed. */
  private busy = false;
  private started = false;
  private closing: Promise<Step> | undefined;
  /** A failure that no `next()` has been told of. */
  private failure: { error: unknown } | undefined;
  /** A result that `poll` began on, which was ready before anyone asked. */
  private early: ExecutionResult | undefined;
  private onResume: () => void = noop;

  constructor(
    private readonly source: AsyncIterator<unknown>,
    private readonly member: Member,
    private readonly hooks: StreamHooks,
  ) {
    this.topic = sourceOf(source);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<Step> {
    if (!this.started) this.start();
    const value = this.poll();
    return value === undefined ? this.nextLater() : Promise.resolve({ value, done: false });
  }

  /** The next result, if it can be had at once. */
  poll(): ExecutionResult | undefined {
    if (this.busy || this.early || !this.started) return undefined;
    const delivery = this.topic?.poll();
    return delivery && this.process(delivery.payload);
  }

  return(): Promise<Step> {
    this.failure = this.early = undefined;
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
      this.waiters.push(resolve);
      this.pump();
    });
  }

  private pump(): void {
    if (this.early && this.waiters.size > 0) {
      this.waiters.shift()!({ value: this.early, done: false });
      this.early = undefined;
    }
    if (this.closing) return this.dismiss();
    if (this.busy || this.waiters.size === 0) return;
    this.busy = true;
    try {
      // Any source but our own may run the subscriber's code when it is read.
      const step = this.topic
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
    // The first of each group goes ahead, so that different operations load in one batch.
    if (this.hasTurn() || (this.member.leads(payload) && claimYieldExemption())) this.answer(payload);
    else this.standBack(() => this.answer(payload));
  };

  private answer(payload: unknown): void {
    this.busy = false;
    const result = this.process(payload);
    if (!this.busy) this.deliver(result);
  }

  private readonly onSourceError = (error: unknown): void => {
    if (this.hooks.translate)
      this.hooks.translate(error).catch((translated: unknown) => this.fail(translated));
    else this.fail(error);
  };

  /** Gives the result if it is there at once. If not, the stream is busy until it has been delivered. */
  private process(payload: unknown): Outcome {
    try {
      const outcome = this.member.resultFor(payload);
      if (!isThenable(outcome)) return outcome;
      this.awaitOutcome(outcome as PromiseLike<Outcome>);
    } catch (error) {
      this.fail(error);
    }
    return undefined;
  }

  private awaitOutcome(outcome: PromiseLike<Outcome>): void {
    this.busy = true;
    outcome.then(
      (result) => (this.hasTurn() ? this.deliver(result) : this.standBack(() => this.deliver(result))),
      (error: unknown) => this.fail(error),
    );
  }

  private deliver(result: Outcome): void {
    this.busy = false;
    if (!this.closing) this.early = result;
    this.pump();
  }

  /** One event wakes every subscriber at once, so they take turns with the event loop. */
  private hasTurn(): boolean {
    return !mustYieldOnWaking() || this.topic?.full === true;
  }

  private standBack(task: () => void): void {
    this.onResume = task;
    park(this);
  }

  private fail(error: unknown): void {
    if (this.closing) return;
    this.failure = { error };
    void this.close();
  }

  // It never rejects: servers don't catch that.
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
    this.dismiss();
    return this.closing;
  }

  private dismiss(): void {
    while (this.waiters.size > 0) {
      const { failure } = this;
      this.failure = undefined;
      this.waiters.shift()!(failure ? Promise.reject(failure.error) : { value: undefined, done: true });
    }
  }
}

/** The results of a source. If `join` throws, the source is ended. */
export function streamOf(
  source: AsyncIterable<unknown>,
  join: () => Member,
  hooks: StreamHooks,
): ResultStream {
  const iterator = source[Symbol.asyncIterator]();
  try {
    return new ResultStream(iterator, join(), hooks);
  } catch (error) {
    new Promise((resolve) => resolve(iterator.return?.())).catch(noop);
    hooks.onEnd?.();
    throw error;
  }
}
