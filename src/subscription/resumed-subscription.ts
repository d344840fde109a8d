import type { Hub } from '../core/hub';
import type { RouteSink, Sink, SubscriptionHandle } from '../core/sink';
import type { PubSubError } from '../errors';
import type { ProgressTracker } from './progress-tracker';

/**
 * The subscription of a client that has sent a cursor. It joins its topics only once the guards have admitted the client
 * and the cursor has been verified, so that nothing is read from history before then.
 */
export class ResumedSubscription implements SubscriptionHandle {
  private joined: SubscriptionHandle | undefined = undefined;
  private readonly verification = new AbortController();

  constructor(
    private readonly hub: Hub,
    private readonly sink: Sink,
    private readonly tracker: ProgressTracker,
    /** Subscribes the sink from a cursor, or from now. */
    private readonly join: (after: string | undefined) => SubscriptionHandle,
  ) {
    if (hub.closed || tracker.unverified === undefined) this.joined = join(undefined);
    else hub.unattached.add(sink);
  }

  get confirmed(): boolean {
    return this.joined?.confirmed === true;
  }

  get topics(): string[] {
    return this.joined?.topics ?? [];
  }

  get sinks(): (RouteSink | undefined)[] {
    return this.joined?.sinks ?? [];
  }

  get skipped(): number | undefined {
    return this.joined?.skipped;
  }

  admit(): void {
    const cursor = this.tracker.unverified;
    this.tracker.unverified = undefined;
    if (cursor === undefined) this.joined?.admit?.();
    else void this.joinFrom(cursor);
  }

  /** Whether the error only says that the cursor doesn't fit the topics. The iterator should then start again. */
  recover(error: unknown): boolean {
    const { tracker } = this;
    if (tracker.after === undefined || (error as PubSubError | undefined)?.code !== 'INVALID_CURSOR')
      return false;
    tracker.rejectCursor('history-lost');
    return true;
  }

  leave(): void {
    if (this.joined) this.joined.leave();
    else this.verification.abort();
  }

  private async joinFrom(cursor: string): Promise<void> {
    const { hub, sink, tracker } = this;
    const { signal } = this.verification;
    try {
      tracker.after = await tracker.proof?.verify(cursor, signal);
      if (signal.aborted || hub.closed) return;
      if (tracker.after === undefined) tracker.rejectCursor('history-lost');
      hub.unattached.delete(sink);
      this.joined = this.join(tracker.after);
      this.joined.admit?.();
      sink.confirm();
    } catch (error) {
      if (!hub.closed) sink.fail(error);
    }
  }
}
