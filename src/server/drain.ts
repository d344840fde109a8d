import { anObject, check, checkOptions, MAX_TIMER_DELAY_MS, type Rule } from '../util/check';
import { warn } from '../util/misspelt-keys';
import { deferred, within } from '../util/promises';
import { Queue } from '../util/queue';
import { quote } from '../util/quote';
import { afterTurn, now, startTimeout, stopTimer, type Timer } from '../util/timers';
import type { Operation } from './operation';
import type { DrainOptions } from './options';
import type { PendingWork } from './pending-work';
import { flushThrottles } from './result-reader';
import type { Session } from './session';

const DEFAULT_TIMEOUT_MS = 5000;
/** How long a client has, after its timeout, to close its socket. The last hooks get as long again. */
const CLOSE_GRACE_MS = 1000;
/** How often the sockets whose turn has come are looked at. Polling keeps all of this off the path of a result. */
const POLL_MS = 10;

const aPeriod: Rule = {
  expected: `a number of milliseconds from 0 to ${MAX_TIMER_DELAY_MS}`,
  test: (value) => typeof value === 'number' && value >= 0 && value <= MAX_TIMER_DELAY_MS,
};

const RULES = { over: aPeriod, timeout: aPeriod };

/** A socket whose turn has come. */
interface Departure {
  readonly began: number;
  /** The operations that haven't been seen without a result under way. On a busy socket, all may never be at once. */
  busy: Operation[];
  /** Whether its throttles have been flushed for the last time. */
  isFlushed?: true;
}

/** Throws a `TypeError` if the options are wrong. */
export function checkDrainOptions(options: DrainOptions): void {
  check('The options of drain', options, anObject);
  checkOptions(options, RULES);
  // A server that is shutting down should still drain, so an unknown key isn't an error.
  for (const key of Object.keys(options)) {
    if (!Object.hasOwn(RULES, key))
      warn(
        `the option ${quote(key)} of drain is unknown, and has no effect. Its options are "over" and "timeout"`,
      );
  }
}

/**
 * Closes a server's sockets one after another, on one timer. At its turn a socket starts no more operations. It is
 * closed once it has nothing left to send or its timeout has passed, and terminated if it then stays open.
 */
export class Drain {
  /** Resolves when the sockets that were open at the start have closed. It never rejects. */
  readonly done: Promise<void>;
  private readonly allClosed = deferred();
  /** The sockets that `done` waits for. Those that come later aren't among them, or it might never resolve. */
  private readonly open: Set<Session>;
  private readonly awaitingTurn = new Queue<Session>();
  private readonly departures = new Map<Session, Departure>();
  private ticks = 0;
  private nextTurnAt = 0;
  private msBetweenTurns = 0;
  private endsAt = Infinity;
  private timeout = Infinity;
  private timer: Timer | undefined = undefined;

  constructor(sessions: Iterable<Session>, pending: PendingWork, { over, timeout }: DrainOptions) {
    this.open = new Set(sessions);
    for (const session of this.open) this.awaitingTurn.push(session);
    if (this.open.size === 0) this.allClosed.resolve();
    this.done = this.allClosed.promise.then(async () => {
      await within(CLOSE_GRACE_MS, pending.whenIdle());
    });
    this.shorten({ over: over ?? 0, timeout: timeout ?? DEFAULT_TIMEOUT_MS });
  }

  /** Spreads the remaining turns over `over` ms, and sets the timeout. It ignores a time that would be later. */
  shorten({ over, timeout }: DrainOptions): void {
    const time = now();
    this.timeout = Math.min(this.timeout, timeout ?? Infinity);
    if (over != null && time + over < this.endsAt) {
      this.endsAt = time + over;
      this.nextTurnAt = time;
      this.msBetweenTurns = over / Math.max(this.awaitingTurn.size, 1);
    }
    this.tick();
  }

  /** Turns a new socket away. It has been accepted first, because clients retry after a close but not after a refusal. */
  refuse(session: Session): void {
    session.shut('draining');
    this.departures.set(session, { began: now(), busy: [] });
    if (this.departures.size === 1) this.schedule();
  }

  /** A socket has closed. */
  onClosed(session: Session): void {
    this.departures.delete(session);
    this.open.delete(session);
    if (this.open.size > 0) return;
    while (this.awaitingTurn.size > 0) this.awaitingTurn.shift();
    if (this.departures.size === 0) stopTimer(this.timer);
    this.allClosed.resolve();
  }

  private tick(): void {
    const time = now();
    for (; this.awaitingTurn.size > 0 && this.nextTurnAt <= time; this.nextTurnAt += this.msBetweenTurns) {
      const session = this.awaitingTurn.shift()!;
      if (!this.open.has(session)) continue;
      session.isDraining = true;
      const busy = [...session.operations.values()];
      busy.forEach(flushThrottles);
      this.departures.set(session, { began: time, busy });
    }
    // A subscription with a backlog yields to the event loop now and then. So a socket has nothing left to send only
    // if a turn of the loop goes by in which nothing is written to it.
    for (const { writer } of this.departures.keys()) writer.hasWritten = false;
    const tick = ++this.ticks;
    // A later tick may clear the flags again before this runs, and then no whole turn has gone by.
    afterTurn(() => tick === this.ticks && this.closeFinished());
    this.schedule();
  }

  private closeFinished(): void {
    const time = now();
    for (const [session, departure] of this.departures) {
      const overdue = time - departure.began - this.timeout;
      if (!session.isShut) {
        if (overdue >= 0 || hasSentAll(session, departure)) session.shut('draining');
      } else if (overdue >= CLOSE_GRACE_MS) {
        session.socket.terminate();
      }
    }
  }

  private schedule(): void {
    stopTimer(this.timer);
    if (this.departures.size === 0 && this.awaitingTurn.size === 0) return;
    const delay = this.departures.size > 0 ? POLL_MS : Math.max(this.nextTurnAt - now(), 1);
    this.timer = startTimeout(() => this.tick(), delay);
  }
}

function hasSentAll({ starting, operations, writer, socket }: Session, departure: Departure): boolean {
  departure.busy = departure.busy.filter((operation) => operation.hasResultUnderWay);
  if (starting > 0 || departure.busy.length > 0) return false;
  if (writer.hasWritten || writer.isCongested || socket.bufferedBytes > 0) return false;
  if (departure.isFlushed) return true;
  // Throttles may have held more since the socket's turn. Flushing until they are empty might never end on a busy topic.
  departure.isFlushed = true;
  departure.busy = [...operations.values()].filter(flushThrottles);
  return departure.busy.length === 0;
}
