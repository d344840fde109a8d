const MAX_TRACKED_TOPICS = 100_000;

/**
 * Decides which of a filter's subscribers get a retained message. A broker resends all its retained messages for each
 * SUBSCRIBE, and says neither which SUBSCRIBE they belong to nor when it has finished.
 *
 * Subscribers are numbered in the order in which they came, and such a number is a serial. For a while after a
 * SUBSCRIBE, this class remembers for each topic the highest serial that has had a message on it.
 */
export class RetainedMessageTracker {
  /** The serial of the last subscriber for which a SUBSCRIBE has been sent. */
  lastSerial: number;
  private readonly deliveredUpTo = new Map<string, number>();
  /** The value that `lastSerial` had before the latest SUBSCRIBE. */
  private previousSerial: number;
  /** The serial of the last confirmed subscriber when `age` was last called. */
  private confirmedUpTo: number;
  private sawNewTopic = false;

  /** Subscribers with serials up to `finishedUpTo` get no more retained messages. */
  constructor(private finishedUpTo: number) {
    this.lastSerial = this.previousSerial = this.confirmedUpTo = finishedUpTo;
  }

  /** Records that a SUBSCRIBE is being sent for the subscribers up to this serial. */
  onSubscribeSent(lastSerial: number): void {
    this.previousSerial = this.lastSerial;
    this.lastSerial = lastSerial;
  }

  /**
   * Records a retained message and returns a serial. The message is for the subscribers above it, up to `lastSerial`.
   */
  claim(topic: string): number {
    const delivered = this.deliveredUpTo.get(topic);
    if (delivered === undefined) this.sawNewTopic = true;
    const after = Math.max(this.finishedUpTo, delivered ?? 0);
    this.recordDelivery(topic, this.lastSerial);
    return after;
  }

  /**
   * Records that the subscribers up to this serial have had a message on the topic. A live message counts too,
   * because it may be the one that the broker now retains.
   */
  recordDelivery(topic: string, serial: number): void {
    if (serial <= this.finishedUpTo) return;
    if (this.deliveredUpTo.size === MAX_TRACKED_TOPICS) this.finish(this.previousSerial, true);
    this.deliveredUpTo.set(topic, serial);
  }

  /**
   * Ends a period of waiting. If no retained message came on a new topic during it, the subscribers that were
   * confirmed before it began are finished. This returns true once all subscribers are.
   */
  age(confirmedUpTo: number): boolean {
    if (!this.sawNewTopic) this.finish(this.confirmedUpTo, false);
    this.sawNewTopic = false;
    this.confirmedUpTo = confirmedUpTo;
    return this.finishedUpTo >= this.lastSerial;
  }

  private finish(serial: number, forgetAll: boolean): void {
    this.finishedUpTo = Math.max(this.finishedUpTo, serial);
    for (const [topic, delivered] of this.deliveredUpTo)
      if (forgetAll || delivered <= serial) this.deliveredUpTo.delete(topic);
  }
}
