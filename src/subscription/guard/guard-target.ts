import type { InspectedCause } from '../../core/inspect/types';
import type { RevocationTrail } from './revocation-trail';

/** What a guard protects. These may be called in the middle of a dispatch, or during `start`, and must not throw. */
export interface GuardTarget {
  /** Set if it can still be used once the engine is closed, as a socket can. It is then denied with `CLOSED`. */
  readonly outlivesEngine?: boolean;
  /** The first check has passed. It is called at most once. */
  admit(): void;
  /** While this is true, no event may be passed on. It starts as true, and first becomes false after `admit`. */
  setHeld(isHeld: boolean): void;
  /** Access has ended or can't be checked, or revocations can't be heard. The guard has stopped. */
  deny(error: unknown): void;
}

/** A guard, as its target sees it. */
export interface GuardHandle {
  readonly tags: readonly string[];
  readonly isAdmitted: boolean;
  /** Whether its check has said no. */
  readonly hasRefused: boolean;
  /** Why it holds events, if it does. */
  readonly holdCause: InspectedCause | undefined;
  /** The latest value that `setHeld` was given. */
  readonly holdsEvents: boolean;
  /** What a client's cursor needs to know of it. Only a guard with tags or a check has one. */
  readonly trail: RevocationTrail | undefined;
  /** Begins to guard, unless it has begun already. With `resumes`, it waits out a server that refuses for now. */
  start(resumes?: boolean): void;
  /** Releases its tags and its timer. The target is told nothing more. */
  stop(): void;
}
