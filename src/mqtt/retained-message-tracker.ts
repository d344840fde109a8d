const MOST_TOPICS = 100_000;

/**
 * Says which of a filter's subscribers a retained message is for. A broker sends all of them again for each
 * SUBSCRIBE, and marks neither whose they are nor where they end. So for a while after one, this remembers how far
 * along the route's serials each topic has been given.
 */
export class RetainedMessageTracker {
  /** The last subscriber for whom a SUBSCRIBE has been sent. */
  last: number;
  private readonly given = new Map<string, number>();
  /** Where the latest SUBSCRIBE's subscribers begin. */
  private latest: number;
  /** Those who were confirmed at the last `age`. */
  private confirmed: number;
  private arriving = false;

  /** `settled` is the last subscriber that gets no retained messages. */
  constructor(private settled: number) {
    this.last = this.latest = this.confirmed = settled;
  }

  /** A SUBSCRIBE goes out for the subscribers up to this serial. */
  admit(last: number): void {
    this.latest = this.last;
    this.last = last;
  }

  /** A retained message is for those above the serial that this gives, up to `last`. */
  claim(topic: string): number {
    const had = this.given.get(topic);
    if (had === undefined) this.arriving = true;
    const after = Math.max(this.settled, had ?? 0);
    this.note(topic, this.last);
    return after;
  }

  /** Those up to this serial have had a message on the topic. It may be the one that the broker now retains. */
  note(topic: string, serial: number): void {
    if (serial <= this.settled) return;
    if (this.given.size === MOST_TOPICS) this.settle(this.latest, true);
    this.given.set(topic, serial);
  }

  /** Settles those who have been confirmed for a whole period in which nothing new came. True once all are. */
  age(confirmed: number): boolean {
    if (!this.arriving) this.settle(this.confirmed, false);
    this.arriving = false;
    this.confirmed = confirmed;
    return this.settled >= this.last;
  }

  private settle(serial: number, forgetAll: boolean): void {
    this.settled = Math.max(this.settled, serial);
    for (const [topic, had] of this.given) if (forgetAll || had <= serial) this.given.delete(topic);
  }
}
