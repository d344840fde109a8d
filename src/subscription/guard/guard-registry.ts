import type { Hub } from '../../core/hub';
import { closedError, PubSubError } from '../../errors';
import { withoutContext } from '../../util/async-context';
import { Semaphore } from '../../util/semaphore';
import { now } from '../../util/timers';
import type { CheckHost } from './access-check';
import { Expiries } from './expiries';
import { RecheckSchedule } from './recheck-schedule';
import { TagListener, type TagObserver } from '../../tags/tag-listener';
import { decodeTagMessage, type TagMessage } from '../../tags/tag-message';
import { TagSender } from '../../tags/tag-sender';
import { TagTopic } from '../../tags/tag-topic';
import { RevocationTrail } from './revocation-trail';

/**
 * A revocation that is stored this soon after a guard has started, and before it listens, may count as older than the
 * guard. The two times can't be compared more closely, and an older revocation must not act as a ban.
 */
const START_UNCERTAINTY_MS = 250;

/** A guard that follows revocations, as the registry sees it. `Guard` implements it, and describes each member. */
export interface TaggedGuard {
  readonly tags: readonly string[];
  readonly hasCheck: boolean;
  readonly hasRefused: boolean;
  isListening: boolean;
  onListening(): void;
  recheck(): void;
  updateHold(): void;
  onEngineClosed(): void;
  deny(error: unknown): void;
}

/** The error with which a guard ends a subscription. It names no tag, because a GraphQL client may read it. */
export function revokedError(cause?: unknown): PubSubError {
  return new PubSubError('REVOKED', 'Access has been revoked', { cause });
}

/** Finds an engine's guards by their tags, and listens for revocations for as long as there is one. */
export class GuardRegistry implements TagObserver, CheckHost {
  readonly recheckLimit: Semaphore;
  readonly schedule: RecheckSchedule;
  readonly expiries = new Expiries();
  private readonly topic: TagTopic;
  private readonly sender: TagSender;
  private readonly guards = new Set<TaggedGuard>();
  private readonly byTag = new Map<string, Set<TaggedGuard>>();
  /** The new guards that wait for the listener's next sync, oldest first, each with the time at which it started. */
  private newGuards = new Map<TaggedGuard, number>();
  private listener: TagListener | undefined;
  /** The listener for which `admitNewGuards` is running. */
  private admitting: TagListener | undefined;

  constructor(readonly hub: Hub) {
    this.recheckLimit = new Semaphore(hub.limits.checkConcurrency);
    this.schedule = new RecheckSchedule(hub);
    this.topic = new TagTopic(hub, 'revocations');
    this.sender = new TagSender(hub, this.topic, (tags) => this.deny(tags, (guard) => guard.isListening));
  }

  /** Whether no revocation can have been missed up to now. */
  get isCurrent(): boolean {
    return this.listener?.isCurrent === true;
  }

  /** Registers a guard, and calls its `onListening` later. `resumes` says that its client has a place to lose. */
  add(guard: TaggedGuard, resumes: boolean): void {
    if (this.hub.closed) return guard.deny(closedError());
    this.guards.add(guard);
    this.newGuards.set(guard, now());
    for (const tag of guard.tags) {
      const holders = this.byTag.get(tag);
      if (holders) holders.add(guard);
      else this.byTag.set(tag, new Set([guard]));
    }
    withoutContext(() => {
      const listener = (this.listener ??= new TagListener(this.hub, this.topic, this));
      listener.route.hasResumingClient ||= resumes;
      if (this.admitting !== listener) void this.admitNewGuards(listener);
    });
  }

  delete(guard: TaggedGuard): void {
    if (!this.guards.delete(guard)) return;
    this.newGuards.delete(guard);
    for (const tag of guard.tags) {
      const holders = this.byTag.get(tag)!;
      holders.delete(guard);
      if (holders.size === 0) this.byTag.delete(tag);
    }
    if (this.guards.size > 0) return;
    this.listener?.stop();
    this.listener = undefined;
  }

  trailOf(guard: TaggedGuard): RevocationTrail {
    return new RevocationTrail(
      this.hub,
      this.guards.has(guard) ? this.listener?.follower : undefined,
      guard.tags,
      guard.hasRefused ? this.sender : undefined,
    );
  }

  /** Does the work of the engine's `revoke`. It never throws, and its rejection is never an unhandled one. */
  revoke(given: unknown): Promise<void> {
    // This server's subscriptions end at once, even if the others can't be told. It is done again on confirmation,
    // for those that have begun meanwhile, as on any other server.
    return this.sender.send(given, (tags) => this.deny(tags, () => true));
  }

  // The listener calls these, which `TagObserver` describes.

  onMessage({ from, tags }: TagMessage, wasMissed: boolean): void {
    if (from === this.sender.id) return;
    // For a new guard, a revocation that is only now arriving may be older than its subscription, and is no ban. But
    // if it has waited through an interruption and has no check to judge it, it must not get the benefit of the doubt.
    this.deny(tags, (guard) => guard.isListening || (wasMissed && !guard.hasCheck));
  }

  onLoss(): void {
    const unchecked = [...this.guards].filter((guard) => !guard.hasCheck);
    this.onServerChange();
    if (unchecked.length === 0) return;
    const text = 'Revocations may have been missed, so the subscriptions whose guard has no check were ended';
    const cause = new PubSubError('REVOKED', text);
    for (const guard of unchecked) guard.deny(revokedError(cause));
    this.hub.reporter.error(cause);
  }

  onServerChange(): void {
    for (const guard of this.guards) guard.recheck();
  }

  onCurrentChange(): void {
    for (const guard of this.guards) guard.updateHold();
  }

  onFailure(error: unknown): void {
    const guards = [...this.guards];
    // All are removed before any is told, because one that subscribes again at once needs a new listener.
    for (const guard of guards) this.delete(guard);
    for (const guard of guards) guard.deny(error);
  }

  onClose(): void {
    for (const guard of this.guards) guard.onEngineClosed();
  }

  /** Ends the guards that hold one of the tags. */
  private deny(tags: readonly string[], applies: (guard: TaggedGuard) => boolean): void {
    // They are collected first, because ending one runs the application's code, which may subscribe again.
    const guards = tags.flatMap((tag) => [...(this.byTag.get(tag) ?? [])]).filter(applies);
    if (guards.length === 0) return;
    const error = withoutContext(revokedError);
    for (const guard of guards) guard.deny(error);
  }

  /** One sync serves all the guards that came before it began. */
  private async admitNewGuards(listener: TagListener): Promise<void> {
    this.admitting = listener;
    await Promise.resolve();
    while (this.listener === listener && this.newGuards.size > 0) {
      const batch = this.newGuards;
      this.newGuards = new Map();
      await listener.sync();
      const waitedLong = this.uncheckedStartedBefore(now() - START_UNCERTAINTY_MS, batch);
      if (waitedLong.size > 0) await this.applyRevocationsSinceStart(listener, waitedLong);
      if (this.hub.closed) break;
      for (const guard of batch.keys()) if (this.guards.has(guard)) guard.onListening();
    }
    if (this.admitting === listener) this.admitting = undefined;
  }

  private uncheckedStartedBefore(time: number, starts: Map<TaggedGuard, number>): Map<TaggedGuard, number> {
    const found = new Map<TaggedGuard, number>();
    for (const [guard, start] of starts) {
      if (start >= time) break;
      if (!guard.hasCheck && this.guards.has(guard)) found.set(guard, start);
    }
    return found;
  }

  /** No check will judge these guards, so the history must show whether they were revoked while they waited. */
  private async applyRevocationsSinceStart(
    { route }: TagListener,
    starts: Map<TaggedGuard, number>,
  ): Promise<void> {
    const apply = (body: string, storedAt: number): void => {
      const revocation = decodeTagMessage(body);
      if (!revocation) throw new Error("A revocation can't be read");
      this.deny(
        revocation.tags,
        (guard) => storedAt > (starts.get(guard) ?? Infinity) + START_UNCERTAINTY_MS,
      );
    };
    // A revocation that arrives during the read may be missing from its reply.
    for (const guard of starts.keys()) guard.isListening = true;
    try {
      await this.topic.history?.readSince(route, starts.values().next().value!, apply);
    } catch (cause) {
      if (!this.hub.closed) for (const guard of starts.keys()) guard.deny(revokedError(cause));
    }
  }
}
