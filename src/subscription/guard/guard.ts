import type { InspectedCause } from '../../core/inspect/types';
import { closedError, PubSubError } from '../../errors';
import type { GuardOptions } from '../../pubsub-async-iterator';
import { bindToContext } from '../../util/async-context';
import { AccessCheck, type CheckOwner } from './access-check';
import type { Expiring } from './expiries';
import { type GuardRegistry, revokedError, type TaggedGuard } from './guard-registry';
import type { GuardHandle, GuardTarget } from './guard-target';
import { readGuardOptions } from './options';
import type { RevocationTrail } from './revocation-trail';

/** Decides whether one iterator or socket may have events: at its start, and for as long as it runs. */
export class Guard implements GuardHandle, TaggedGuard, CheckOwner, Expiring {
  readonly tags: readonly string[];
  readonly expiresAt: number;
  /** Whether every revocation from now on applies to it. */
  isListening = false;
  isAdmitted = false;
  holdsEvents = true;
  hasRefused = false;
  private state: 'new' | 'running' | 'stopped' = 'new';
  private readonly check: AccessCheck | undefined;

  /** Throws a `TypeError` if the options are wrong. */
  constructor(
    private readonly registry: GuardRegistry,
    options: GuardOptions,
    private readonly target: GuardTarget,
  ) {
    const { tags, check, recheckEvery, expiresAt } = readGuardOptions(options);
    this.tags = tags;
    this.check = check && new AccessCheck(registry, this, bindToContext(check), recheckEvery);
    this.expiresAt = expiresAt;
  }

  get hasCheck(): boolean {
    return this.check !== undefined;
  }

  get holdCause(): InspectedCause | undefined {
    const { check } = this;
    if (!this.holdsEvents) return undefined;
    if (!this.isListening || !check?.isInDoubt) return 'revocations-unheard';
    return check.isFailing ? 'check-failing' : 'check-pending';
  }

  get outlivesEngine(): boolean {
    return this.target.outlivesEngine === true;
  }

  get trail(): RevocationTrail | undefined {
    return this.followsRevocations ? this.registry.trailOf(this) : undefined;
  }

  /** The refusals of checks are stored among the revocations, wherever a cursor could replay what they refused. */
  private get followsRevocations(): boolean {
    return this.tags.length > 0 || (this.hasCheck && this.registry.hub.transport.durable !== undefined);
  }

  start(resumes = false): void {
    if (this.state !== 'new') return;
    this.state = 'running';
    if (this.expiresAt <= Date.now()) return this.expire();
    this.registry.expiries.add(this);
    if (this.followsRevocations) this.registry.add(this, resumes);
    else this.onListening();
  }

  stop(): void {
    this.state = 'stopped';
    this.check?.stop();
    this.registry.expiries.delete(this);
    this.registry.delete(this);
  }

  /** No revocation can be missed from now on, so the first check can run. */
  onListening(): void {
    this.isListening = true;
    if (this.check) this.check.start();
    else this.onPass();
  }

  /** Runs the check again when its turn comes, and holds events back until it has passed. */
  recheck(): void {
    if (this.isListening) this.check?.doubt();
  }

  /** Tells the target if events must be held back now, or need no longer be. */
  updateHold(): void {
    const mayBeRevoked = this.tags.length > 0 && !this.registry.isCurrent;
    const holds = !this.isAdmitted || mayBeRevoked || this.check?.isInDoubt === true;
    if (holds === this.holdsEvents || this.state !== 'running') return;
    this.holdsEvents = holds;
    this.target.setHeld(holds);
  }

  /** Revocations can't be heard any more. */
  onEngineClosed(): void {
    if (this.outlivesEngine) this.deny(closedError());
  }

  /** Ends the subscription. */
  deny(error: unknown): void {
    if (this.state !== 'running') return;
    this.stop();
    this.target.deny(error);
  }

  expire(): void {
    this.deny(new PubSubError('EXPIRED', 'Access has expired'));
  }

  onRefusal(): void {
    this.hasRefused = true;
    this.deny(revokedError());
  }

  onPass(): void {
    const isFirst = !this.isAdmitted;
    this.isAdmitted = true;
    if (isFirst && this.state === 'running') this.target.admit();
    this.updateHold();
  }
}
