import { closedError, PubSubError } from '../../errors';
import type { GuardOptions } from '../../pubsub-async-iterator';
import { bindToContext, withoutContext } from '../../util/async-context';
import { type Deferred, deferred, within } from '../../util/promises';
import { startApplicationAlarm } from '../../util/timers';
import { type GuardRegistry, revokedError, type TaggedGuard } from './guard-registry';
import type { GuardHandle, GuardTarget } from './guard-target';
import { readGuardOptions } from './options';

/** A repeated check that takes longer than this counts as failed, so that it can't keep the others waiting. */
const RECHECK_TIMEOUT_MS = 30_000;

/** Decides whether one iterator or socket may have events: at its start, and for as long as it runs. */
export class Guard implements GuardHandle, TaggedGuard {
  readonly tags: readonly string[];
  /** Whether every revocation from now on applies to it. */
  isListening = false;
  isAdmitted = false;
  holdsEvents = true;
  private state: 'new' | 'running' | 'stopped' = 'new';
  private check: (() => unknown) | undefined;
  private readonly expiresAt: number;
  private cancelExpiry: (() => void) | undefined = undefined;
  /** Set from when a check is due until it has passed. */
  private isChecking = false;
  /** Set if revocations were lost after the running check began, so that its answer may be out of date. */
  private mustCheckAgain = false;
  /** Resolves when the running check has answered, or when the guard stops. */
  private answer: Deferred<void> | undefined = undefined;

  /** Throws a `TypeError` if the options are wrong. */
  constructor(
    private readonly registry: GuardRegistry,
    options: GuardOptions,
    private readonly target: GuardTarget,
  ) {
    const { tags, check, expiresAt } = readGuardOptions(options);
    this.tags = tags;
    this.check = check && bindToContext(check);
    this.expiresAt = expiresAt;
  }

  get hasCheck(): boolean {
    return this.check !== undefined;
  }

  start(resumes = false): void {
    if (this.state !== 'new') return;
    this.state = 'running';
    const expire = (): void => this.deny(new PubSubError('EXPIRED', 'Access has expired'));
    if (this.expiresAt <= Date.now()) return expire();
    if (this.expiresAt < Infinity) this.cancelExpiry = startApplicationAlarm(expire, this.expiresAt);
    if (this.tags.length > 0) this.registry.add(this, resumes);
    else this.onListening();
  }

  stop(): void {
    this.state = 'stopped';
    this.cancelExpiry?.();
    this.answer?.resolve();
    this.check = undefined;
    this.registry.delete(this);
  }

  /** No revocation can be missed from now on, so the first check can run. */
  onListening(): void {
    this.isListening = true;
    if (this.check) withoutContext(() => void this.runChecks(() => this.ask()));
    else this.admit();
  }

  /** Runs the check again when its turn comes, and holds events back until it has passed. */
  recheck(): void {
    if (!this.check || !this.isListening) return;
    this.mustCheckAgain = true;
    if (!this.isChecking) void this.runChecks(() => this.askAgain());
  }

  /** Tells the target if events must be held back now, or need no longer be. */
  updateHold(): void {
    const holds = !this.isAdmitted || this.isChecking || (this.tags.length > 0 && !this.registry.isCurrent);
    if (holds === this.holdsEvents || this.state !== 'running') return;
    this.holdsEvents = holds;
    this.target.setHeld(holds);
  }

  /** Revocations can't be heard any more. */
  onEngineClosed(): void {
    if (this.target.outlivesEngine) this.deny(closedError());
  }

  /** Ends the subscription. */
  deny(error: unknown): void {
    if (this.state !== 'running') return;
    this.stop();
    this.target.deny(error);
  }

  private admit(): void {
    const isFirst = !this.isAdmitted;
    this.isAdmitted = true;
    if (isFirst && this.state === 'running') this.target.admit();
    this.updateHold();
  }

  private async runChecks(first: () => Promise<void>): Promise<void> {
    this.isChecking = true;
    this.updateHold();
    await first();
    while (this.mustCheckAgain && this.state === 'running') await this.askAgain();
    this.isChecking = false;
    this.admit();
  }

  private askAgain(): Promise<void> {
    return this.registry.recheckLimit.run(async () => {
      if (this.state !== 'running' || (await within(RECHECK_TIMEOUT_MS, this.ask()))) return;
      this.checkFailed(new Error(`A guard's check did not answer within ${RECHECK_TIMEOUT_MS} ms`));
    });
  }

  /** Calls the check, and ends the subscription unless it passes. It never rejects. */
  private ask(): Promise<void> {
    const answer = (this.answer = deferred());
    this.mustCheckAgain = false;
    void new Promise((resolve) => resolve(this.check!()))
      .then(
        (verdict) => verdict === true || this.deny(revokedError()),
        (error: unknown) => this.checkFailed(error),
      )
      .then(() => answer.resolve());
    return answer.promise;
  }

  private checkFailed(error: unknown): void {
    this.deny(revokedError(error));
    this.registry.hub.reporter.error(error);
  }
}
