import type { Hub } from '../../core/hub';
import { PubSubError } from '../../errors';
import { withoutContext } from '../../util/async-context';
import { noop } from '../../util/promises';
import type { Semaphore } from '../../util/semaphore';
import { startApplicationTimeout } from '../../util/timers';
import type { Recheckable, RecheckSchedule } from './recheck-schedule';

/** A check that has given no verdict for this long gets no further attempt. */
const GIVE_UP_MS = 30_000;
/** An attempt that takes this long counts as failed, and gives up its turn. Its verdict is still taken if it comes. */
const ANSWER_WAIT_MS = 10_000;
const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 4000;

/** What the checks of one engine share. */
export interface CheckHost {
  readonly hub: Hub;
  /** Limits how many checks are repeated at a time, to spare the database. */
  readonly recheckLimit: Semaphore;
  readonly schedule: RecheckSchedule;
}

/** The guard that a check belongs to. */
export interface CheckOwner {
  /** Whether the check still matters once the engine is closed. */
  readonly outlivesEngine: boolean;
  onPass(): void;
  onRefusal(): void;
  /** Called when `isInDoubt` has become true. */
  updateHold(): void;
  deny(error: unknown): void;
}

/** A run of failed attempts. */
interface Outage {
  retryMs: number;
  isOverdue: boolean;
  cancelDeadline(): void;
  endPause(): void;
}

/**
 * Gets verdicts from a guard's `check`. Only an answer is a verdict: a throw or a silence says that the database is
 * unwell, and nothing about the subscriber, so the check is tried again.
 */
export class AccessCheck implements Recheckable {
  /** While this is true, the subscriber may have lost access, so its events must wait. */
  isInDoubt = true;
  dueAt = 0;
  private needsVerdict = false;
  private isRunning = false;
  /** Goes up whenever a new verdict is needed, so that a yes to an earlier question isn't taken for it. */
  private question = 0;
  private outage: Outage | undefined = undefined;
  /** Ends the present wait, for an answer or for the next attempt. */
  private wake = noop;

  constructor(
    private readonly host: CheckHost,
    private readonly owner: CheckOwner,
    /** It is dropped at `stop`, because it keeps the subscriber's async context in memory. */
    private check: (() => unknown) | undefined,
    readonly recheckEvery: number,
  ) {}

  /** Whether an attempt has thrown or timed out since the last verdict. */
  get isFailing(): boolean {
    return this.outage !== undefined;
  }

  /** Asks for the first verdict. A subscriber is waiting for it, so it doesn't queue behind the repeated checks. */
  start(): void {
    this.host.schedule.add(this);
    this.requestVerdict(true);
  }

  /** Asks again, because revocations may have been missed. Events wait for the answer. */
  doubt(): void {
    this.hold();
    this.requestVerdict(false);
  }

  /** Asks again as a matter of routine. Events go on meanwhile. */
  recheck(): void {
    if (!this.needsVerdict) this.requestVerdict(false);
  }

  stop(): void {
    this.check = undefined;
    this.host.schedule.delete(this);
    this.finish();
  }

  /** The engine was closed. */
  close(): void {
    if (!this.owner.outlivesEngine) this.stop();
  }

  private requestVerdict(isFirst: boolean): void {
    if (!this.check) return;
    this.needsVerdict = true;
    this.question++;
    if (!this.isRunning) withoutContext(() => void this.run(isFirst));
  }

  private async run(isFirst: boolean): Promise<void> {
    this.isRunning = true;
    if (isFirst) await this.attempt();
    while (this.needsVerdict) {
      if (this.outage?.isOverdue === false) await this.backOff(this.outage);
      await this.host.recheckLimit.run(() => this.attempt());
    }
    this.isRunning = false;
  }

  /** Calls the check once, and waits a limited time for it. It never rejects. */
  private async attempt(): Promise<void> {
    const { check, question } = this;
    if (!check || !this.needsVerdict) return;
    const answered = this.wait(ANSWER_WAIT_MS, false);
    const { wake } = this;
    const isAwaited = (): boolean => this.wake === wake;
    void new Promise((resolve) => resolve(check()))
      .then(
        (verdict) => this.onVerdict(verdict, question),
        (error: unknown) => isAwaited() && this.onFailure(error, 0),
      )
      .then(wake);
    if (await answered) return;
    this.onFailure(new Error(`A guard's check did not answer within ${ANSWER_WAIT_MS} ms`), ANSWER_WAIT_MS);
  }

  private onVerdict(verdict: unknown, question: number): void {
    if (!this.check) return;
    if (verdict !== true) return this.owner.onRefusal();
    if (question !== this.question) return;
    this.isInDoubt = false;
    this.finish();
    this.owner.onPass();
  }

  /**
   * Only a failed attempt ends the subscription, and never the deadline alone. After a short outage many checks queue
   * for their turn, and the last of them must get theirs too.
   */
  private onFailure(cause: unknown, elapsedMs: number): void {
    if (!this.needsVerdict) return;
    if (this.outage?.isOverdue)
      return this.owner.deny(new PubSubError('CHECK_FAILED', 'Access could not be checked', { cause }));
    if (this.outage) return;
    const cancelDeadline = startApplicationTimeout(() => {
      outage.isOverdue = true;
      outage.endPause();
    }, GIVE_UP_MS - elapsedMs);
    const outage: Outage = { retryMs: FIRST_RETRY_MS, isOverdue: false, cancelDeadline, endPause: noop };
    this.outage = outage;
    const { hub } = this.host;
    hub.unattached.add(this);
    this.hold();
    hub.reporter.error(cause);
    if (hub.closed) this.close();
  }

  /** The pause is partly random, so that checks which failed together don't all come back together. */
  private backOff(outage: Outage): Promise<unknown> {
    const ms = outage.retryMs * (1 - Math.random() / 2);
    outage.retryMs = Math.min(2 * outage.retryMs, LONGEST_RETRY_MS);
    const paused = this.wait(ms, true);
    outage.endPause = this.wake;
    return paused;
  }

  /** Resolves to true if `wake` is called, and to false after `ms`. */
  private wait(ms: number, keepsProcessAlive: boolean): Promise<boolean> {
    return new Promise((resolve) => {
      const end = (wasWoken: boolean): void => {
        cancel();
        if (this.wake === wake) this.wake = noop;
        resolve(wasWoken);
      };
      const cancel = startApplicationTimeout(() => end(false), ms, keepsProcessAlive);
      const wake = (this.wake = () => end(true));
    });
  }

  private hold(): void {
    this.isInDoubt = true;
    this.owner.updateHold();
  }

  private finish(): void {
    this.needsVerdict = false;
    this.outage?.cancelDeadline();
    this.outage = undefined;
    this.host.hub.unattached.delete(this);
    this.wake();
  }
}
