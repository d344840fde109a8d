import {
  blankDescription,
  currentSecond,
  type Description,
  type Inspectable,
  type InspectedSocket,
  type Ledger,
  reasonFor,
} from '../../core/inspect/ledger';
import type { GuardOptions } from '../../pubsub-async-iterator';
import { type Deferred, deferred } from '../../util/promises';
import type { EngineAccess } from '../engine-access';
import type { GuardHandle, GuardTarget } from './guard-target';

/** What a `StreamGuard` guards. */
interface GuardedStream extends Pick<GuardTarget, 'deny' | 'outlivesEngine'> {
  /** Whether results wait because the client doesn't take them. */
  readonly isFull?: boolean;
}

/** Guards something that passes on the values of iterators, such as a socket. Its senders wait here during a hold. */
export class StreamGuard implements GuardTarget, Inspectable, InspectedSocket {
  /** While this is true, a sender must wait for `whenReleased` and then look again. */
  isHeld = true;
  readonly outlivesEngine: boolean;
  ending: InspectedSocket['ending'] = undefined;
  private readonly handle: GuardHandle;
  private readonly ledger: Ledger;
  private readonly since = currentSecond();
  private admission: Deferred<void> | undefined = undefined;
  /** How to wake each sender that waits. A sender has one value in hand, so it waits only once at a time. */
  private waiting: Map<object, () => void> | undefined = undefined;

  /** Throws a `TypeError` if the options are wrong. The owner must send nothing once its `deny` has been called. */
  constructor(
    engine: EngineAccess,
    options: GuardOptions,
    private readonly owner: GuardedStream,
  ) {
    this.outlivesEngine = owner.outlivesEngine === true;
    this.handle = engine.createGuard(options, this);
    this.ledger = engine.hub.ledger;
  }

  get trail(): GuardHandle['trail'] {
    return this.handle.trail;
  }

  /** Begins to guard. It resolves when the first check has passed, and also if the guard denies or stops before. */
  start(): Promise<void> {
    const { promise } = (this.admission = deferred());
    this.ledger.others.add(this);
    this.handle.start();
    return promise;
  }

  /** Releases the guard's tags and timer, and wakes everything that waits. */
  stop(): void {
    const { ledger, ending } = this;
    if (ledger.others.delete(this))
      ledger.noteEnded(this.describe(), ending?.reason ?? 'closed', ending?.cause);
    this.handle.stop();
    this.admit();
    this.setHeld(false);
  }

  /** Resolves when the hold ends, or when `wake` is called for this sender. */
  whenReleased(sender: object): Promise<void> {
    return new Promise((resolve) => (this.waiting ??= new Map()).set(sender, resolve));
  }

  /** Ends the wait of a sender that has been cancelled, so that its value isn't kept for the length of the hold. */
  wake(sender: object): void {
    this.waiting?.get(sender)?.();
    this.waiting?.delete(sender);
  }

  describe(): Description {
    const description = blankDescription('socket', [], this.since);
    this.amend(description);
    return description;
  }

  amend(description: Description): void {
    const { tags, holdCause, isAdmitted } = this.handle;
    description.tags = [...new Set([...description.tags, ...tags])];
    if (description.state !== 'live' && description.state !== 'replaying') return;
    if (holdCause) description.state = isAdmitted ? 'held' : 'checking';
    description.cause = holdCause ?? (this.owner.isFull ? 'socket-full' : description.cause);
  }

  // The engine's guard calls these, which `GuardTarget` describes.

  admit(): void {
    this.admission?.resolve();
    this.admission = undefined;
  }

  setHeld(isHeld: boolean): void {
    this.isHeld = isHeld;
    if (isHeld) return;
    for (const wake of this.waiting?.values() ?? []) wake();
    this.waiting = undefined;
  }

  deny(error: unknown): void {
    this.ending ??= { reason: reasonFor(error), cause: this.handle.hasRefused ? 'check-refused' : undefined };
    this.owner.deny(error);
    this.stop();
  }
}
