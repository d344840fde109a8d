import type { Entry } from './page-cache';
import { isSamePosition, type Position } from './position';

/** A follower that the route's index hands only the messages that it may match. */
export interface IndexedFollower {
  /** Starts to share the tracker's position if its own is `previous`, and catches up from history if it isn't. */
  alignWith(previous: Position): void;
  /** Copies the tracker's position, if it was sharing it, and keeps its own from now on. */
  stopSharing(): void;
}

/**
 * Keeps the position of one topic's indexed followers. They aren't told of the messages that they don't match, yet
 * their positions must move past those. So all that have missed nothing share this one position, which moves with each
 * live message. A follower keeps a position of its own only from when it is handed a message, or falls behind, until
 * the first live message that follows that position.
 */
export class SkipTracker {
  /** The position of the last live message that has been dispatched to everyone who may match it. */
  position: Position | undefined;
  private readonly followers = new Set<IndexedFollower>();
  /** The followers that may be live and aren't sharing the position. */
  private readonly unaligned = new Set<IndexedFollower>();

  add(follower: IndexedFollower): void {
    this.followers.add(follower);
    this.unaligned.add(follower);
  }

  delete(follower: IndexedFollower): void {
    this.followers.delete(follower);
    this.unaligned.delete(follower);
  }

  /** Has a follower's own position compared with the next live message, whether or not it matches that. */
  alignLater(follower: IndexedFollower): void {
    this.unaligned.add(follower);
  }

  /** Makes sure that only followers which this message directly follows are sharing the position. */
  beforeDispatch({ previous }: Entry): void {
    // After a break in the chain, any follower may have missed a message that it matches.
    if (!isSamePosition(previous, this.position)) for (const each of this.followers) each.stopSharing();
    this.position = previous;
    if (this.unaligned.size === 0) return;
    const unaligned = [...this.unaligned];
    this.unaligned.clear();
    for (const follower of unaligned) follower.alignWith(previous);
  }

  /** The position moves only now, so that it is never past a message which a follower has yet to be handed. */
  afterDispatch({ position }: Entry): void {
    this.position = position;
  }
}
