import { closedError, PubSubError } from '../errors';
import { LinkedList } from '../util/linked-list';
import { noop, within } from '../util/promises';
import { quote } from '../util/quote';
import { afterTurn, now, startTimeout, stopTimer, type Timer } from '../util/timers';
import type { Body } from './delivery';
import type { Reporter } from './events';
import type { Limits } from './options';
import { Outgoing } from './outgoing';

/** A publish costs memory however small it is, so their number is bounded as if each had this size. */
const NOMINAL_BYTES = 64;
const SMALLEST_COUNT_LIMIT = 1024;
/** Closing goes on waiting for publishes as long as at least one is confirmed within this time. */
const CLOSE_WAIT_MS = 2000;
/** While publishes wait, the deadlines are checked this many times in each `publishTimeout`. */
const CHECKS_PER_TIMEOUT = 8;

/**
 * Tracks the publishes that the server hasn't confirmed yet. It bounds their size and age, and settles the promise of
 * each exactly once. It sends nothing: the transport does, and reports back with `confirm`, `fail` or `abandon`.
 */
export class PendingPublishes {
  /** How many publishes have been confirmed so far. */
  published = 0;
  pending = 0;
  pendingBytes = 0;
  /** The transport's latest error. A publish that times out gives it as its `cause`. */
  lastError: Error | undefined;
  private readonly messages = new LinkedList<Outgoing>();
  private readonly maxPending: number;
  private timer: Timer | undefined;
  private onEmpty = noop;
  private readonly checkInterval: number;
  /** When the deadlines were last checked, in real time and by `clock`. */
  private checkedAt = 0;
  private clockAtCheck = 0;

  constructor(
    private readonly limits: Limits,
    private readonly reporter: Reporter,
  ) {
    this.maxPending = Math.max(SMALLEST_COUNT_LIMIT, limits.maxPendingBytes / NOMINAL_BYTES);
    this.checkInterval = limits.publishTimeout / CHECKS_PER_TIMEOUT;
  }

  /** Starts tracking a publish, and returns it for the transport to send. Throws if it would exceed a limit. */
  accept(topic: string, body: Body): Outgoing {
    const { maxMessageBytes, maxPendingBytes, publishTimeout } = this.limits;
    const bytes = Buffer.byteLength(body);
    if (bytes > maxMessageBytes) {
      const text = `A message for ${quote(topic)} has ${bytes} bytes, and maxMessageBytes is ${maxMessageBytes}`;
      throw new PubSubError('MESSAGE_TOO_LARGE', text);
    }
    if (this.pendingBytes + bytes > maxPendingBytes || this.pending >= this.maxPending) {
      const text = `A message for ${quote(topic)} was refused: waiting publishes have reached maxPendingBytes`;
      throw new PubSubError('TOO_MANY_PENDING', text, { cause: this.lastError });
    }
    if (!this.timer) this.checkIn(this.checkInterval);
    const message = new Outgoing(topic, body, bytes, this.clock() + publishTimeout);
    this.messages.append(message);
    this.pending++;
    this.pendingBytes += bytes;
    return message;
  }

  /** Called by the transport when the server has taken the message. */
  confirm(message: Outgoing): void {
    if (!this.release(message)) return;
    this.published++;
    message.trace?.confirm();
    message.resolve();
  }

  /** Rejects a publish. Few callers await one, so the failure is also an event, and is never an unhandled rejection. */
  fail(message: Outgoing, error: Error): void {
    if (!this.release(message)) return;
    message.trace?.fail(error);
    message.promise.catch(noop);
    message.resolve(Promise.reject(error));
    if (message.reportsFailure) this.reporter.error(error, message.topic);
  }

  /** Gives up on a publish. If it may have reached the server, its error is `PUBLISH_UNCONFIRMED` and not `reason`. */
  abandon(message: Outgoing, reason: PubSubError): void {
    if (message.sends === 0) return this.fail(message, reason);
    const text = `A message for ${quote(message.topic)} was sent but not confirmed, so it may have gone out`;
    this.fail(message, new PubSubError('PUBLISH_UNCONFIRMED', text, { cause: reason.cause }));
  }

  /** Waits for the answers while they keep coming, then abandons the rest. */
  async close(): Promise<void> {
    const emptied = new Promise<void>((resolve) => (this.onEmpty = resolve));
    for (let before = -1; this.pending > 0 && this.published > before;) {
      before = this.published;
      await within(CLOSE_WAIT_MS, emptied);
    }
    while (this.messages.first) this.abandon(this.messages.first, closedError());
    stopTimer(this.timer);
  }

  /** Stops tracking a message, and frees its body. Returns false if it was already settled. */
  private release(message: Outgoing): boolean {
    if (message.settled) return false;
    message.settled = true;
    message.body = '';
    message.context = undefined;
    this.messages.remove(message);
    message.next = undefined;
    this.pendingBytes -= message.bytes;
    if (--this.pending === 0) this.onEmpty();
    return true;
  }

  /**
   * The time by which deadlines are judged. It stands still while a check is long overdue, because then our own
   * event loop is stalled, and no publish can be sent or have its answer read.
   */
  private clock(): number {
    return this.clockAtCheck + Math.min(now() - this.checkedAt, 2 * this.checkInterval);
  }

  /**
   * Schedules the next check of the deadlines. The check lets the event loop read its sockets first, because after a
   * stall the replies may be waiting there, and their publishes shouldn't time out.
   */
  private checkIn(ms: number): void {
    this.clockAtCheck = this.clock();
    this.checkedAt = now();
    this.timer = startTimeout(() => afterTurn(() => this.expire()), ms).unref();
  }

  /** Abandons the messages whose deadline has passed, and schedules another check if any are left. */
  private expire(): void {
    const time = this.clock();
    let oldest: Outgoing | undefined;
    while ((oldest = this.messages.first) && oldest.deadline <= time) {
      const text = `A message for ${quote(oldest.topic)} could not be sent within publishTimeout`;
      this.abandon(oldest, new PubSubError('PUBLISH_TIMEOUT', text, { cause: this.lastError }));
    }
    if (oldest) this.checkIn(Math.min(oldest.deadline - time, this.checkInterval));
    else this.timer = undefined;
  }
}
