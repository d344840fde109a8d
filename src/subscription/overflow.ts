import { PubSubError } from '../errors';
import type { Queue } from '../util/queue';
import { afterTurn } from '../util/timers';
import type { ProgressTracker } from './progress-tracker';
import { Rewinder } from './rewinder';
import type { FilterStage } from './stages/filter';
import type { StageHost } from './stages/host';
import { type Envelope, Gap } from './stages/stage';
import type { ThrottleStage } from './stages/throttle';
import type { UntilStage } from './stages/until';

/** The parts of a `Pipeline` that hold messages or must hear of their loss. */
interface OverflowHost extends StageHost {
  readonly filter: FilterStage | undefined;
  readonly throttle: ThrottleStage | undefined;
  readonly until: UntilStage | undefined;
  readonly tracker: ProgressTracker | undefined;
  readonly waitsForRoom: boolean;
}

/** Decides what an iterator gives up when it has passed its own limits, or when the engine has passed its total. */
export class Overflow {
  /** Set once messages have been given back to history. */
  rewinder: Rewinder | undefined = undefined;
  private trimScheduled = false;

  constructor(private readonly pipeline: OverflowHost) {}

  private get dropsOldest(): boolean {
    return (this.pipeline.spec.overflow ?? this.pipeline.hub.limits.overflow) === 'drop-oldest';
  }

  /** Whether the iterator's own limits call for a drop. A single message always fits, however large it is. */
  get mustDrop(): boolean {
    const { queue, filter, throttle } = this.pipeline;
    // Ahead of a throttle, a durable topic stops only after the message that has passed the limit.
    const newest = throttle && (filter?.waiting?.last ?? filter?.awaited);
    const tolerated = newest && !(newest instanceof Gap) && newest.position ? newest : undefined;
    const unread = queue.unread - (tolerated ? 1 : 0);
    const messages = unread - queue.gaps;
    // The 'error' policy drops the newest. If that were only a gap, it would go unreported.
    if ((this.dropsOldest ? unread : messages) > queue.maxMessages) return true;
    return queue.unreadBytes - (tolerated?.bytes ?? 0) > queue.maxBytes && messages > 1;
  }

  /** The limits are enforced a moment later, so that messages which come in one chunk don't overflow a fast reader. */
  onExcess(envelope: Envelope): void {
    const { queue, throttle, waitsForRoom } = this.pipeline;
    // A durable topic stops after the first message that passes the byte limit.
    const mayPassBytes = !throttle && (envelope instanceof Gap || (envelope.position && waitsForRoom));
    if (this.trimScheduled || (mayPassBytes && queue.unread <= queue.maxMessages)) return;
    this.trimScheduled = true;
    afterTurn(() => {
      this.trimScheduled = false;
      if (this.mustDrop) this.pipeline.throttle?.keys.keepOnlyLatest();
      const { unread, gaps, maxMessages, maxBytes } = queue;
      const limit = unread - gaps > maxMessages ? `${maxMessages} messages` : `${maxBytes} bytes`;
      this.dropWhile(() => this.mustDrop, limit);
    });
  }

  /** Takes the mildest step that frees something: skipping, reading from history later, dropping, or else ending. */
  shed(): void {
    const { pipeline } = this;
    const { queue, throttle, hub, owner } = pipeline;
    const { unread } = queue;
    throttle?.keys.keepOnlyLatest();
    // A throttle has yielded out of order, so there is no position from which only its unread messages would follow.
    if (!throttle && pipeline.waitsForRoom) this.giveBack((this.rewinder ??= new Rewinder(owner.sinks)));
    if (queue.unread < unread) {
      queue.isPaused = !throttle;
      return pipeline.flow();
    }
    if (this.dropsOldest && this.dropWhile(() => true, 'maxTotalQueueBytes') > 0) return;
    const event = { type: 'overflow', topics: owner.topics, dropped: unread - queue.gaps } as const;
    hub.dropped += event.dropped;
    pipeline.failNow(
      new PubSubError('QUEUE_OVERFLOW', 'The subscriber fell too far behind for the memory of the server'),
    );
    hub.reporter.emit(event);
  }

  /** Drops messages as the overflow policy says while `mustDrop` holds, and reports them. Returns how many. */
  private dropWhile(mustDrop: () => boolean, limit: string): number {
    const { queue, hub, owner, spec, tracker } = this.pipeline;
    let dropped = 0;
    for (let envelope; mustDrop() && (envelope = this.dropOne()); queue.release(envelope)) {
      if (!(envelope instanceof Gap)) dropped++;
    }
    if (dropped === 0) return 0;
    hub.dropped += dropped;
    this.pipeline.dropped += dropped;
    // An iterator whose own options ask for only the latest values misses nothing that it wants.
    if (this.dropsOldest && spec.overflow === undefined) tracker?.tellGap('gap', false);
    if (queue.hasOverflowed) return dropped;
    queue.hasOverflowed = true;
    const { topics } = owner;
    if (!this.dropsOldest)
      owner.fail(new PubSubError('QUEUE_OVERFLOW', `The subscriber fell more than ${limit} behind`));
    hub.reporter.emit({ type: 'overflow', topics, dropped });
    return dropped;
  }

  private dropOne(): Envelope | undefined {
    const { queue, filter, throttle } = this.pipeline;
    const waiting = filter?.waiting;
    if (!this.dropsOldest) return waiting?.pop() ?? throttle?.keys.drop('newest') ?? queue.pop();
    // The newest of each list stays, because either may turn out to be the latest value that passes.
    return dropOldest(queue) ?? throttle?.keys.drop('oldest') ?? (waiting && dropOldest(waiting));
  }

  /** Gives unread messages back to history, from the newest to the first that can't come again. */
  private giveBack(rewinder: Rewinder): void {
    const { queue, filter, until, owner } = this.pipeline;
    // `until` leaves the topics at the last message, so neither that nor any before it could come again.
    if (until?.isOver) return;
    const emptied = (list: Queue<Envelope>, passedFilter: boolean): boolean => {
      for (let last; (last = list.last) && !(last instanceof Gap) && rewinder.covers(last);) {
        rewinder.giveBack(last, passedFilter);
        owner.received--;
        queue.release(list.pop()!);
      }
      if (list.size === 0) list.clear();
      return list.size === 0;
    };
    if (filter) filter.rewinder = rewinder;
    if (filter?.waiting && !emptied(filter.waiting, false)) return;
    if (filter?.awaited) {
      if (until || !rewinder.covers(filter.awaited)) return;
      rewinder.giveBack(filter.awaited, false);
      owner.received--;
      filter.releaseAwaited();
    }
    emptied(queue, filter !== undefined);
  }
}

/** Removes the oldest message but never the newest. A gap stays, and absorbs one that comes to follow it directly. */
function dropOldest(list: Queue<Envelope>): Envelope | undefined {
  if (list.size < 2) return undefined;
  const oldest = list.shift();
  if (!(oldest instanceof Gap)) return oldest;
  const second = list.first instanceof Gap ? list.shift() : dropOldest(list);
  if (second instanceof Gap) oldest.absorb(second);
  list.unshift(oldest);
  return second;
}
