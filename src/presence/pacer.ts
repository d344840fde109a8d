import { afterTurn, coalesced } from '../util/timers';

/** One turn of the event loop hands out results with about this many members, which GraphQL executes in a few ms. */
const MEMBERS_PER_TURN = 1000;
/** Executing and sending a result costs about as much as this many members do, even if it has none. */
const RESULT_OVERHEAD = 20;

/** A room whose watchers wait for results. */
export interface PacedRoom {
  /** The number of members in each result. */
  readonly size: number;
  /** Gives at most `limit` watchers their results, and returns how many it gave. */
  serve(limit: number): number;
}

/**
 * Spreads results over turns of the event loop, taking the rooms in turn. Every result holds the whole room, so one
 * change costs the members times the watchers. That work is done by whoever reads the iterators, later and out of
 * sight of a clock here, so the limit is a number of members.
 */
export class Pacer {
  private readonly rooms = new Set<PacedRoom>();
  private readonly schedule = coalesced(afterTurn, () => this.serve());

  /** Serves the room until it has nobody left to serve. */
  add(room: PacedRoom): void {
    this.rooms.add(room);
    this.schedule();
  }

  private serve(): void {
    let budget = MEMBERS_PER_TURN;
    for (const room of this.rooms) {
      const cost = room.size + RESULT_OVERHEAD;
      const limit = Math.ceil(budget / cost);
      this.rooms.delete(room);
      const served = room.serve(limit);
      if (served === limit) this.rooms.add(room);
      budget -= Math.max(served * cost, RESULT_OVERHEAD);
      if (budget <= 0) break;
    }
    if (this.rooms.size > 0) this.schedule();
  }
}
