import { types } from 'node:util';
import { CallbackTracker, inNewEmptyContext } from '../util/async-context';
import { LruCache } from '../util/lru-cache';
import { callSafely, isThenable } from '../util/promises';
import { quote } from '../util/quote';
import { nextTick } from '../util/timers';

/** Which of an engine's two connections. */
export type Role = 'publisher' | 'subscriber';

/** What `onEvent` hears. Later releases may add types. */
export type PubSubEvent =
  | { type: 'connected' | 'disconnected'; role: Role }
  /** Messages on these may have been missed. They flow again now, so this is the time to refetch. */
  | { type: 'gap'; topics: string[]; patterns: string[] }
  /** Durable topics were interrupted, and history holds the `replayed` messages that were missed. */
  | { type: 'recovered'; topics: string[]; replayed: number }
  /** An iterator passed a limit of its queue. It is sent once, and again only after it has caught up. */
  | { type: 'overflow'; topics: string[]; dropped: number }
  /** Subscribers in one scope needed separate executions, because `field` read a context property in which they differ. */
  | { type: 'unshared'; field: string; property: string; reason?: string }
  | { type: 'error'; error: Error; topic?: string };

/** A problem that stays away this long counts as a new one when it returns. */
const QUIET_MS = 60_000;
const REMEMBERED_PROBLEMS = 256;

/**
 * Reports the engine's events to the application's `onEvent`. Without one, it logs each distinct problem once. It
 * never throws.
 * @internal
 */
export class Reporter {
  private calling = false;
  /** Set once `onEvent` is known to be asynchronous. */
  private tracker: CallbackTracker | undefined;
  private gaps: { topics: string[]; patterns: string[] } | undefined;
  private recoveries: { topics: string[]; replayed: number } | undefined;
  private readonly lastSeen = new LruCache<string, number>({ entries: REMEMBERED_PROBLEMS });

  constructor(private readonly onEvent: ((event: PubSubEvent) => unknown) | undefined) {
    if (types.isAsyncFunction(onEvent)) this.tracker = new CallbackTracker();
  }

  /**
   * Whether the running code was called by `onEvent`. A publish that fails there isn't reported, because `onEvent`
   * might answer the report with another publish, and loop for ever.
   */
  get insideOnEvent(): boolean {
    return this.calling || this.tracker?.inside === true;
  }

  /** Pass `log: false` if the application has heard of the event in another way, so that it needs no log line. */
  emit(event: PubSubEvent, { log = true } = {}): void {
    const { onEvent } = this;
    if (onEvent) {
      const { calling } = this;
      this.calling = true;
      inNewEmptyContext(() =>
        callSafely(
          () => this.call(onEvent, event),
          (error) => this.log('onEvent failed:', toError(error)),
        ),
      );
      this.calling = calling;
    } else if (!log) {
      return;
    } else if (event.type === 'error') {
      this.log(event.topic === undefined ? 'error:' : `error on ${quote(event.topic)}:`, event.error);
    } else if (event.type === 'gap') {
      this.log('messages may have been missed while the connection was down; onEvent names the topics');
    } else if (event.type === 'overflow') {
      this.log(
        `a slow subscriber to ${quote(event.topics[0] ?? '')} passed maxQueue, maxQueueBytes or maxTotalQueueBytes, and lost messages`,
      );
    }
  }

  /** Reports a gap, together with the others of this tick. */
  gap({ topic, isPattern }: { topic: string; isPattern: boolean }): void {
    if (!this.gaps) {
      const gaps = (this.gaps = { topics: [], patterns: [] });
      nextTick(() => {
        this.gaps = undefined;
        this.emit({ type: 'gap', ...gaps });
      });
    }
    (isPattern ? this.gaps.patterns : this.gaps.topics).push(topic);
  }

  /** Reports a recovery, together with the others of this tick. */
  recovered(topic: string, replayed: number): void {
    if (!this.recoveries) {
      const recoveries = (this.recoveries = { topics: [], replayed: 0 });
      nextTick(() => {
        this.recoveries = undefined;
        this.emit({ type: 'recovered', ...recoveries });
      });
    }
    this.recoveries.topics.push(topic);
    this.recoveries.replayed += replayed;
  }

  /** Reports whatever was thrown. */
  error(thrown: unknown, topic?: string): void {
    const error = toError(thrown);
    this.emit(topic === undefined ? { type: 'error', error } : { type: 'error', error, topic });
  }

  private call(onEvent: (event: PubSubEvent) => unknown, event: PubSubEvent): unknown {
    // Only an error can lead to another of its kind, so the other events are spared the cost of tracking.
    if (this.tracker && event.type === 'error') return this.tracker.run(() => onEvent(event));
    const result = onEvent(event);
    if (isThenable(result)) this.tracker ??= new CallbackTracker();
    return result;
  }

  private log(text: string, error?: Error): void {
    // The quoted topic is left out, so that one cause on a thousand topics is one problem.
    const problem = (error?.message ?? text).replace(/"(?:[^"\\]|\\.)*"/, '').slice(0, 200);
    const last = this.lastSeen.get(problem);
    const now = Date.now();
    this.lastSeen.set(problem, now);
    if (last !== undefined && now - last < QUIET_MS) return;
    console.error('graphql-redis-pubsub: %s', text, ...(error ? [error] : []));
  }
}

/** @internal Whatever was thrown, as an `Error`. */
export function toError(thrown: unknown): Error {
  // Not instanceof: under Jest, Node's own errors come from another realm.
  if (typeof (thrown as Error | null | undefined)?.message === 'string') return thrown as Error;
  return new Error('A callback threw something other than an Error', { cause: thrown });
}
