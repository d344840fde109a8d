import type { MessageMeta } from '../../core/delivery';
import { isWhere } from '../../core/match';
import { gapError } from '../../errors';
import { isThenable } from '../../util/promises';
import { Queue } from '../../util/queue';
import type { Rewinder } from '../rewinder';
import type { StageHost } from './host';
import { type Envelope, Gap, type Message } from './stage';
import type { ThrottleStage } from './throttle';

/** Says whether a message passes, at once or by a promise. */
export type Predicate = (payload: unknown, meta: MessageMeta, message: Message) => unknown;

/** Judges each message as it arrives, one at a time and in order, so that one which doesn't pass is never queued. */
export class FilterStage {
  /** Set while an async predicate's answer is awaited. It holds what has arrived since. */
  waiting: Queue<Envelope> | undefined = undefined;
  /** How many messages it has turned down or thrown over. */
  rejected = 0;
  /** The message that an async predicate is being asked about, unless it has been given up since. */
  awaited: Message | undefined = undefined;
  /** Set once messages have been given back to history. It knows the verdicts of those that come again. */
  rewinder: Rewinder | undefined = undefined;

  constructor(
    private readonly host: StageHost & { readonly throttle: ThrottleStage | undefined },
    private predicate: Predicate,
  ) {}

  /** Adds a predicate, which sees only the messages that the present one has passed. */
  and(second: Predicate): void {
    const first = this.predicate;
    this.predicate = (payload, meta, message) => {
      const verdict = first(payload, meta, message);
      if (!isThenable(verdict)) return verdict && second(payload, meta, message);
      return verdict.then((passed) => passed && second(payload, meta, message));
    };
  }

  add(message: Message): void {
    if (this.waiting === undefined) this.judge(message);
    else this.host.queue.append(this.waiting, message);
  }

  addGap(gap: Gap): void {
    if (this.waiting === undefined) this.host.accept(gap);
    else this.host.queue.append(this.waiting, gap);
  }

  /** Drops what the predicate hasn't been asked about yet. */
  dropWaiting(): void {
    const { host } = this;
    for (let envelope; (envelope = this.waiting?.shift()); host.queue.release(envelope))
      if (!(envelope instanceof Gap) && !host.queue.isClosed) host.dropped++;
  }

  releaseAwaited(): void {
    if (this.awaited) this.host.queue.release(this.awaited);
    this.awaited = undefined;
  }

  close(): void {
    this.dropWaiting();
    this.releaseAwaited();
  }

  /** Returns whether the answer has to be awaited. */
  private judge(message: Message): boolean {
    try {
      const { rewinder, predicate } = this;
      const verdict = rewinder?.recall(message) ?? predicate(message.payload, message.meta, message);
      if (!verdict) {
        this.rejected++;
        return false;
      }
      if (isWhere(verdict)) throw unusedWhereError();
      if (verdict !== true && isThenable(verdict)) return this.await(message, verdict);
    } catch (error) {
      this.rejected++;
      this.fail(message, error);
      return false;
    }
    this.host.accept(message);
    return false;
  }

  /** On a durable topic, the subscriber must learn that it won't get every message. */
  private fail({ meta, position }: Message, error: unknown): void {
    const { host } = this;
    const { onSkip } = host.spec;
    host.report(error, meta.topic);
    if (!position || host.queue.isClosed) return;
    // A later message must not come before the error or the gap, or its cursor would lead past the skipped one.
    if (onSkip === 'error') {
      this.dropWaiting();
      host.owner.fail(gapError());
    } else if (host.tracker) host.accept(new Gap('gap', onSkip === 'initial'));
    else host.addGap('gap');
  }

  private await(message: Message, verdict: PromiseLike<unknown>): true {
    const { queue } = this.host;
    this.waiting ??= new Queue();
    if (!queue.isClosed) queue.charge((this.awaited = message));
    const fail = (error: unknown): void => {
      this.fail(message, error);
      this.continueAfter(message, undefined);
    };
    Promise.resolve(verdict).then(
      (passed) => (isWhere(passed) ? fail(unusedWhereError()) : this.continueAfter(message, Boolean(passed))),
      fail,
    );
    return true;
  }

  /** Goes on with the messages that waited behind one. `passed` is `undefined` if the predicate failed. */
  private continueAfter(answered: Message, passed: boolean | undefined): void {
    const { host, awaited, waiting } = this;
    this.releaseAwaited();
    if (awaited && !passed) this.rejected++;
    if (!awaited) this.rewinder?.remember(answered, passed === true);
    else if (passed) host.accept(answered);
    else if (passed === false && host.queue.unread === waiting!.size && !host.throttle)
      host.tracker?.pass(answered);
    let awaitsMore = false;
    for (let envelope; !awaitsMore && (envelope = waiting!.shift());) {
      host.queue.release(envelope);
      if (envelope instanceof Gap) host.accept(envelope);
      else awaitsMore = this.judge(envelope);
    }
    if (!awaitsMore) this.waiting = undefined;
    if (host.throttle && !awaitsMore) host.queue.resumeTopics();
    host.throttle?.onVerdict(awaitsMore);
    host.flow();
  }
}

/** A function counts as `true`, so a filter that returns a `where` without calling it would pass everything. */
function unusedWhereError(): TypeError {
  return new TypeError('A filter has returned the result of where. Give that result itself as the filter');
}
