import { PubSubError } from '../../errors';
import type { UntilOptions } from '../../pubsub-async-iterator';
import { bindToContext } from '../../util/async-context';
import { aDuration, aFunction, anObject, check } from '../../util/check';
import { isThenable } from '../../util/promises';
import { quote } from '../../util/quote';
import { afterTurn, microtask, startApplicationTimeout } from '../../util/timers';
import type { FilterStage } from './filter';
import type { StageHost } from './host';
import { type Envelope, Gap, type Message } from './stage';
import { Transform } from './transform';

/** The arguments of `until`, checked. */
export interface UntilSettings {
  readonly isLast: (value: unknown) => unknown;
  readonly idle: number;
}

/** Throws a `TypeError` if anything is wrong. The predicate will run in the caller's async context. */
export function readUntilOptions(predicate: unknown, given: unknown): UntilSettings {
  check('The predicate of until', predicate, aFunction);
  const options: UntilOptions = given ?? {};
  check('The options of until', options, anObject);
  // With a misspelt `idle`, a stream whose producer has died would wait for ever.
  const unknown = Object.keys(options).find((key) => key !== 'idle');
  if (unknown !== undefined) throw new TypeError(`until takes the option idle, but got ${quote(unknown)}`);
  const idle = options.idle ?? Infinity;
  if (idle !== Infinity) check('idle', idle, aDuration);
  return { isLast: bindToContext(predicate as UntilSettings['isLast']), idle };
}

/**
 * Ends an iterator after its last value. Messages are judged as they arrive, so the topics are released at once, and
 * neither a throttle nor `withFilter` can hide the end. The values of `initial` are judged as they are read.
 */
export class UntilStage extends Transform {
  /** Whether the last value has been seen. Others may still be unread ahead of it. */
  isOver = false;
  /** Whether that value was judged as it was read, so that nothing at all follows it. */
  isCutShort = false;
  /** How many topics are being read from history. The wait for a page isn't the producer's silence. */
  private replayingTopics = 0;
  private hasThrown = false;
  private watchesIdleness = false;
  /** Set while the consumer waits and there is nothing to give it. */
  private cancelTimer: (() => void) | undefined = undefined;

  constructor(
    private readonly pipeline: StageHost & { readonly filter: FilterStage | undefined },
    private readonly settings: UntilSettings,
  ) {
    super(pipeline, (message) => (message.settle || message.initial ? this.judgeRead(message) : message));
  }

  /** Notes whether a value that has arrived is the last, and says whether it belongs to the stream. */
  judgeArrived(value: unknown): boolean | PromiseLike<boolean> {
    this.stopTimer();
    if (this.isOver || this.hasThrown) return false;
    try {
      const verdict = this.settings.isLast(value);
      if (!isThenable(verdict)) return this.onVerdict(verdict);
      return verdict.then(
        (isLast) => this.onVerdict(isLast),
        (error: unknown) => this.onError(error),
      );
    } catch (error) {
      return this.onError(error);
    }
  }

  /** Silence counts only from the subscription's confirmation until the engine is closed. */
  watchIdleness(watches: boolean): void {
    this.watchesIdleness = watches && this.settings.idle !== Infinity;
    this.stopTimer();
  }

  /** A topic has begun (1) or finished (-1) its replay. */
  countResuming(change: 1 | -1): void {
    this.replayingTopics += change;
    if (this.watchesIdleness) microtask(() => this.pipeline.flow());
  }

  override take(): Envelope | undefined {
    const { pipeline } = this;
    const envelope = this.isCutShort && pipeline.queue.unread === 0 ? undefined : super.take();
    if (envelope !== undefined) this.stopTimer();
    // A failure wins over the end, because it may be that of an overflow which dropped the last message.
    else if ((pipeline.failure && !this.isCutShort) || !this.isDrained) return undefined;
    else if (this.isOver) pipeline.owner.end('completed');
    else if (this.watchesIdleness && !this.cancelTimer && this.replayingTopics === 0) this.startTimer();
    return envelope;
  }

  override close(): void {
    super.close();
    this.watchIdleness(false);
  }

  private get isDrained(): boolean {
    return this.pipeline.queue.unread === 0 && (this.isCutShort || !this.pipeline.isInInitial);
  }

  private judgeRead(message: Message): Message | Promise<Message> {
    const decide = (isLast: unknown): Message => {
      if (!isLast) return message;
      this.isOver = this.isCutShort = true;
      this.stopReceiving();
      const { filter, queue } = this.pipeline;
      filter?.releaseAwaited();
      while (queue.size > 0) if (!(queue.take() instanceof Gap)) this.pipeline.dropped++;
      return message;
    };
    const verdict = this.settings.isLast(message.payload);
    return isThenable(verdict) ? Promise.resolve(verdict).then(decide) : decide(verdict);
  }

  /** Takes no more messages. Those that have passed the filter can all be read at once. */
  private stopReceiving(): void {
    const { pipeline } = this;
    pipeline.owner.leaveTopics();
    pipeline.detach();
    pipeline.filter?.dropWaiting();
  }

  private onVerdict(isLast: unknown): true {
    if (!isLast || this.pipeline.queue.isClosed) return true;
    this.isOver = true;
    this.stopReceiving();
    // The message has yet to be queued, and `withFilter` may turn it down.
    microtask(() => this.pipeline.flow());
    return true;
  }

  /** There is no telling whether the message was the last, so the stream can't go on. */
  private onError(error: unknown): false {
    this.hasThrown = true;
    if (!this.pipeline.queue.isClosed) this.pipeline.owner.fail(error);
    return false;
  }

  private startTimer(): void {
    const { pipeline } = this;
    const { idle } = this.settings;
    const expire = (): void => {
      if (this.cancelTimer !== cancel) return;
      this.cancelTimer = undefined;
      if (!this.isDrained || pipeline.guard?.holdsEvents) return;
      pipeline.failNow(new PubSubError('STREAM_IDLE', `The stream has had no message for ${idle} ms`));
    };
    // After a stall of the event loop, timers run before the messages that came meanwhile have been read.
    const cancel = (this.cancelTimer = startApplicationTimeout(() => afterTurn(expire), idle, true));
  }

  private stopTimer(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
  }
}
