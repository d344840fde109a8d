import type { ExecutionResult } from 'graphql';
import { endRead, type Failure } from '../subscription/source';
import { noop } from '../util/promises';
import { Queue } from '../util/queue';
import type { GroupMember } from './group-member';
import { type ResultSink, ResultStream, type StreamHooks } from './result-stream';

type Step = IteratorResult<ExecutionResult, void>;

/** These keys are in the global symbol registry, so that one installed copy of this package can read another's results. */
const STREAM: unique symbol = Symbol.for('graphql-redis-pubsub/result-stream/1');
const OWN_NEXT: unique symbol = Symbol.for('graphql-redis-pubsub/own-next/1');

/**
 * A stream of results as the async iterator that other servers expect. It is a sink that pauses the stream while no
 * `next()` is pending. It isn't a generator function, because a generator can't be ended while it waits for an event.
 */
export class ResultIterator implements AsyncGenerator<ExecutionResult, void, void>, ResultSink {
  readonly [STREAM]: ResultStream;
  private pending: Queue<(step: IteratorResult<unknown> | Promise<never>) => void> | undefined = undefined;
  /** The result that the stream has pushed during the present call of `next()`. */
  private ready: ExecutionResult | undefined = undefined;
  private hasEnded = false;
  /** An error that no call of `next()` has rejected with yet. */
  private failure: Failure | undefined = undefined;

  constructor(stream: ResultStream) {
    this[STREAM] = stream;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  // The three methods of an iterator work unbound, as those of graphql's results do. `return` and `throw` are bound only
  // when they are asked for, because two more functions for each subscription would cost a twentieth of its memory.

  next: () => Promise<Step> = this.read.bind(this);
  readonly [OWN_NEXT] = this.next;

  get return(): () => Promise<Step> {
    return async () => {
      this.failure = undefined;
      this.end(undefined);
      await this[STREAM].stop();
      return { value: undefined, done: true };
    };
  }

  set return(value) {
    Object.defineProperty(this, 'return', { value, writable: true, configurable: true });
  }

  get throw(): (error: unknown) => Promise<never> {
    return (error) => this.return().then(() => Promise.reject(error));
  }

  set throw(value) {
    Object.defineProperty(this, 'throw', { value, writable: true, configurable: true });
  }

  push(value: ExecutionResult): undefined {
    const { pending } = this;
    if (pending?.size) pending.shift()!({ value, done: false });
    else this.ready = value;
    this[STREAM].isPaused = !pending?.size;
  }

  end(failure: Failure | undefined): void {
    if (!this.hasEnded) this.failure = failure;
    this.hasEnded = true;
    while (this.pending?.size) {
      endRead(this.pending.shift()!, this.failure);
      this.failure = undefined;
    }
  }

  private read(): Promise<Step> {
    const stream = this[STREAM];
    stream.isPaused = false;
    if (stream.isUnread) stream.pipe(this);
    else stream.run();
    const value = this.ready;
    if (value === undefined) return this.readLater();
    this.ready = undefined;
    return Promise.resolve({ value, done: false });
  }

  private readLater(): Promise<Step> {
    return new Promise<IteratorResult<unknown>>((resolve) => {
      (this.pending ??= new Queue()).push(resolve);
      if (this.hasEnded) return this.end(undefined);
      // A resolver that reads these results itself has taken the value that `read` ran for, and paused the stream.
      this[STREAM].isPaused = false;
      this[STREAM].run();
    }) as Promise<Step>;
  }
}

/**
 * The stream beneath some results, if it may be used directly. It may not if a hook has read from them, replaced their
 * `next`, wrapped them or given them another iterator, because that must see each result.
 */
export function streamOf(results: AsyncIterable<unknown>): ResultStream | undefined {
  const ours = results as ResultIterator;
  const isIntact = OWN_NEXT in ours && ours.next === ours[OWN_NEXT] && ours[Symbol.asyncIterator]() === ours;
  return isIntact && ours[STREAM]?.isUnread ? ours[STREAM] : undefined;
}

/** Creates the results of a source of events. If `createMember` throws, the source is ended. */
export function createResults(
  source: AsyncIterable<unknown>,
  createMember: () => GroupMember,
  hooks: StreamHooks,
): ResultIterator {
  const iterator = source[Symbol.asyncIterator]();
  try {
    return new ResultIterator(new ResultStream(iterator, createMember(), hooks));
  } catch (error) {
    new Promise((resolve) => resolve(iterator.return?.())).catch(noop);
    hooks.onEnd?.();
    throw error;
  }
}
