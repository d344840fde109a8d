import type { ExecutionResult } from 'graphql';
import type { Delivery } from '../core/delivery';
import type { FirstReadListener } from '../core/lookup';
import {
  type Consumer,
  type EngineIterator,
  type Failure,
  type Source,
  sourceOf,
} from '../subscription/source';
import { type Abortable, addAbortTarget, removeAbortTarget } from '../util/abort';
import { isThenable, noop } from '../util/promises';
import { claimYieldExemption, mustYieldOnWaking, park, type Resumable, wake } from '../util/time-slicing';
import { microtask } from '../util/timers';
import { spliceOf } from './fields/template';
import { ForeignSource } from './foreign-source';
import type { GroupMember } from './group-member';
import type { EventResult } from './group-registry';
import { isShared } from './shared-data';

/** Takes an operation's results, in order. Its methods may be called in any async context. */
export interface ResultSink {
  /**
   * Takes one result. If it returns a promise, nothing more is read until that resolves. If it throws or rejects, the
   * results are ended and `end` gets the error.
   */
  push(result: ExecutionResult): Promise<void> | undefined;
  /** Called once, when the results have ended, failed or been stopped. It is never called by the call that starts them. */
  end(failure: Failure | undefined): void;
}

/** What gives a stream the result of each event. */
export type StreamMember = Pick<GroupMember, 'context' | 'join' | 'leave' | 'isFirstToExecute' | 'resultFor'>;

/** The ways in which the GraphQL server takes part in a stream's life. */
export interface StreamHooks {
  /** When this signal aborts, the stream fails with its reason. */
  signal?: AbortSignal | null;
  /** Takes an error of the source, and rejects with it in the form that the server would report. */
  formatError?(error: unknown): Promise<never>;
  onEnd?(): void;
}

/**
 * An event takes a stream from `reading` through `woken` and `executing` back to `idle`. If the event loop must have a
 * turn first, the event waits in `deferred`, and a result in `executed`.
 */
type StreamState = 'idle' | 'reading' | 'woken' | 'deferred' | 'executing' | 'executed' | 'closed';

/** Reads one subscriber's events, executes them one at a time, and pushes their results to a sink. */
export class ResultStream implements Consumer, Resumable, Abortable {
  /** While a sink keeps this set, no further event is read. Call `run` after clearing it. */
  isPaused = false;
  /** Gives the result that stands for an error of the source, if the stream should end with one instead of failing. */
  lastResultFor: ((error: unknown) => EventResult) | undefined = undefined;
  private state: StreamState = 'idle';
  private sink: ResultSink | undefined = undefined;
  private source: Source;
  /** The event or the result that `resume` is to work on. The field spares a closure for every event. */
  private held: Delivery | EventResult = undefined;
  private isLast = false;
  private closing: Promise<void> | undefined = undefined;

  constructor(
    private readonly iterator: AsyncIterator<unknown>,
    private readonly member: StreamMember,
    private readonly hooks: StreamHooks,
  ) {
    this.source = sourceOf(iterator) ?? new ForeignSource(iterator, member.context);
  }

  /** Whether it has neither been given a sink nor been stopped. */
  get isUnread(): boolean {
    return this.sink === undefined && this.state !== 'closed';
  }

  /** Whether an event has been taken, and its result hasn't reached the sink yet. */
  get isExecuting(): boolean {
    const { state, source } = this;
    if (state === 'reading') return source instanceof ForeignSource && source.isWorking;
    return state !== 'idle' && state !== 'closed';
  }

  /** Starts to read, which can be done once. `listener` is told of our iterators among the source before they give anything. */
  pipe(sink: ResultSink, listener?: FirstReadListener): void {
    const { signal } = this.hooks;
    const source = this.currentSource();
    this.sink = sink;
    this.member.join();
    if (signal?.aborted) this.abort();
    else if (signal) addAbortTarget(signal, this);
    if (source instanceof ForeignSource) source.listener = listener;
    else listener?.follow([source as EngineIterator]);
    if (this.state === 'idle') this.read(source);
  }

  /** Executes the events that are queued, until it has to wait. */
  run(): void {
    while (this.state === 'idle' && !this.isPaused) {
      const source = this.currentSource();
      const delivery = source.poll();
      if (delivery === undefined) this.read(source);
      else this.execute(delivery);
    }
  }

  /** Ends the source. The promise never rejects, because servers don't catch a rejection from `return()`. */
  stop(failure?: Failure, sourceHasEnded = false): Promise<void> {
    if (this.state === 'closed') return this.closing ?? Promise.resolve();
    const { sink, source, hooks } = this;
    this.state = 'closed';
    this.held = this.sink = undefined;
    this.member.leave();
    if (hooks.signal) removeAbortTarget(hooks.signal, this);
    this.closing = new Promise((resolve) => resolve(sourceHasEnded || this.iterator.return?.())).then(
      noop,
      noop,
    );
    if (source instanceof ForeignSource && !sourceHasEnded) source.release();
    if (sink) microtask(() => sink.end(failure));
    hooks.onEnd?.();
    return this.closing;
  }

  abort(): void {
    this.fail(this.hooks.signal!.reason);
  }

  // The source calls these two, perhaps in the middle of a dispatch, where no resolver may run.

  take(delivery: Delivery): void {
    if (this.state === 'closed') return;
    this.state = 'woken';
    this.held = delivery;
    wake(this);
  }

  end(failure: Failure | undefined): void {
    microtask(() => {
      if (this.state === 'closed') return;
      if (!failure) void this.stop(undefined, true);
      else if (!this.hooks.formatError) this.onSourceError(failure.error);
      else this.hooks.formatError(failure.error).catch((formatted: unknown) => this.onSourceError(formatted));
    });
  }

  resume(): void {
    const { state, held } = this;
    if (state === 'woken' && !this.mayExecuteNow(held as Delivery)) return this.defer('deferred', held);
    this.held = undefined;
    if (state === 'executed') this.push(held as EventResult);
    else if (state !== 'closed') this.execute(held as Delivery);
    this.run();
  }

  /** The application may replace `next` at any time, and that must then see every value. */
  private currentSource(): Source {
    if ((this.source as Partial<EngineIterator>).hasOwnNext === false)
      this.source = new ForeignSource(this.iterator, this.member.context);
    return this.source;
  }

  private read(source: Source): void {
    this.state = 'reading';
    source.read(this);
  }

  private execute(delivery: Delivery): void {
    this.state = 'executing';
    try {
      const outcome = this.member.resultFor(delivery);
      if (isThenable(outcome)) this.pushWhenReady(outcome as PromiseLike<EventResult>);
      else this.push(outcome);
    } catch (error) {
      this.fail(error);
    }
  }

  private push(result: EventResult): void {
    const { sink } = this;
    if (sink === undefined) return;
    try {
      // Serialising a subscriber's own result can run its code, such as the `toJSON` of a custom scalar.
      const waiting =
        result &&
        (isShared(result.data) || spliceOf(result.data)?.isInert
          ? sink.push(result)
          : this.member.context.runInAsyncScope(pushResult, undefined, sink, result));
      if (waiting) this.pushWhenReady(waiting as Promise<undefined>);
      else if (this.isLast) void this.stop();
      else if (this.state !== 'closed') this.state = 'idle';
    } catch (error) {
      this.fail(error);
    }
  }

  private pushWhenReady(outcome: PromiseLike<EventResult>): void {
    outcome.then(
      (result) => {
        if (!this.mayRunNow()) return this.defer('executed', result);
        this.push(result);
        this.run();
      },
      (error: unknown) => this.fail(error),
    );
  }

  /** One event wakes all of its subscribers at once, and they would block the event loop if none yielded. */
  private mayRunNow(): boolean {
    return !mustYieldOnWaking() || this.source.full;
  }

  /** The first member of each group may skip the wait, so that different operations load their data in one batch. */
  private mayExecuteNow(delivery: Delivery): boolean {
    return this.mayRunNow() || (this.member.isFirstToExecute(delivery) && claimYieldExemption());
  }

  private defer(state: 'deferred' | 'executed', held: Delivery | EventResult): void {
    if (this.state === 'closed') return;
    this.state = state;
    this.held = held;
    park(this);
  }

  private onSourceError(error: unknown): void {
    const last = this.lastResultFor?.(error);
    if (!last) return this.fail(error);
    this.isLast = true;
    this.push(last);
  }

  private fail(error: unknown): void {
    void this.stop({ error });
  }
}

function pushResult(sink: ResultSink, result: ExecutionResult): Promise<void> | undefined {
  return sink.push(result);
}
