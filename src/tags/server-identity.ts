import { now } from '../util/timers';

/** How long after a change of server other engines may still write to the old one, beyond their next heartbeat. */
const SETTLING_MS = 10_000;

/** Remembers which server process holds a topic's history, to tell when a failover or a restart may have lost writes. */
export class ServerIdentity {
  private id: string | undefined;
  private settledAt = -Infinity;

  constructor(private readonly heartbeat: number | false) {}

  /**
   * Takes the id that was read after an interruption, if the server gave one. Returns whether messages may be lost.
   *
   * That also holds for an interruption soon after a change. An engine that is slow to follow a failover goes on
   * writing to the old primary, and the transport interrupts every route once more when that should be over.
   */
  mayHaveLostWrites(id: string | undefined): boolean {
    const earlier = this.id;
    this.id = id ?? earlier;
    if (earlier !== undefined && earlier !== this.id)
      this.settledAt = now() + (this.heartbeat || 0) + SETTLING_MS;
    return now() < this.settledAt;
  }
}
