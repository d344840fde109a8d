// The only file of the server that touches a stream of results.
import type { ExecutionResult } from 'graphql';
import type { InspectedSocket } from '../core/inspect/ledger';
import { type FirstReadListener, ReadWatch } from '../core/lookup';
import { streamOf } from '../execution/result-iterator';
import type { ResultSink, ResultStream } from '../execution/result-stream';
import type { EngineIterator, Failure } from '../subscription/source';
import { isObject } from '../util/check';
import { noop } from '../util/promises';
import { microtask } from '../util/timers';
import type { ResumeSession } from './resume';

/** What reads one operation's results: their own stream if they are ours and untouched, and otherwise a loop. */
export type ResultReader = ResultStream | ReadWatch;

/** The throttled iterators behind each sink. Few sinks have any, so none has a field for them. */
const throttledOf = new WeakMap<ResultSink, EngineIterator[]>();

/** Reads results into a sink until they end. The first read is made before this returns. */
export function readResults(
  results: AsyncIterable<ExecutionResult>,
  sink: ResultSink,
  resume: ResumeSession | undefined,
  socket: InspectedSocket | undefined,
): ResultReader {
  const listener = new IteratorListener(sink, resume, socket);
  const reader = streamOf(results) ?? new ReadWatch(listener);
  if (reader instanceof ReadWatch) void readWrapped(results, reader, sink);
  else reader.pipe(sink, listener);
  return reader;
}

/** Whether an event has been taken, and its result hasn't reached the sink yet. */
export function isExecuting(reader: ResultReader | undefined): boolean {
  return reader instanceof ReadWatch ? reader.isWorking : reader?.isExecuting === true;
}

/** Has the throttles behind a sink give what they hold at once. Returns whether it has any throttles. */
export function flushThrottles(sink: ResultSink): boolean {
  for (const iterator of throttledOf.get(sink) ?? []) iterator.flushThrottle();
  return throttledOf.has(sink);
}

/** Ends results, and the iterator that their reader waits for. It rejects if their `return()` does. */
export function stopResults(results: unknown, reader: ResultReader): Promise<void> {
  const ending = endResults(results);
  if (reader instanceof ReadWatch) reader.release();
  return ending;
}

/** Ends results that aren't being read. As in graphql-ws, `return` is called on the iterable, if it has one. */
export async function endResults(results: unknown): Promise<void> {
  if (isObject(results) && Symbol.asyncIterator in results && typeof results.return === 'function') {
    await (results as unknown as AsyncGenerator).return(undefined);
  }
}

/** Takes an operation's iterators before their first value, for its guarded socket, its resuming client and `drain`. */
class IteratorListener implements FirstReadListener {
  constructor(
    private readonly sink: ResultSink,
    private readonly resume: ResumeSession | undefined,
    private readonly socket: InspectedSocket | undefined,
  ) {}

  get isResuming(): boolean {
    return this.resume?.isResuming === true;
  }

  follow(iterators: EngineIterator[], readsAhead?: boolean): void {
    if (this.socket) for (const iterator of iterators) iterator.setSocket(this.socket);
    if (iterators.some(isThrottled)) throttledOf.set(this.sink, iterators.filter(isThrottled));
    this.resume?.follow(iterators, readsAhead);
  }

  loseTrack(): void {
    this.resume?.loseTrack();
  }
}

function isThrottled(iterator: EngineIterator): boolean {
  return iterator.isThrottled;
}

/** Reads the results of another `subscribe` than ours, or those that a hook has wrapped. */
async function readWrapped(
  results: AsyncIterable<ExecutionResult>,
  watch: ReadWatch,
  sink: ResultSink,
): Promise<void> {
  let failure: Failure | undefined;
  try {
    const iterator = results[Symbol.asyncIterator]();
    for (let step; !(step = await watch.next(iterator)).done;) {
      watch.settled();
      try {
        const sending = sink.push(step.value);
        if (sending) await sending;
      } catch (error) {
        await new Promise((resolve) => resolve(iterator.return?.())).catch(noop);
        throw error;
      }
    }
  } catch (error) {
    failure = { error };
  }
  watch.settled();
  microtask(() => sink.end(failure));
}
