import { afterTurn, now } from '../util/timers';
import type { Delivery } from './delivery';

/** The memory that a message takes beyond its body, and that each place in a queue takes. */
const MESSAGE_OVERHEAD_BYTES = 256;
const SLOT_BYTES = 8;
/** The overhead has a limit of its own, which is never below this, so that a small limit is exact. */
const MIN_OVERHEAD_LIMIT = 2 ** 20;
/** A sweep frees a little more than it must, so that the next message doesn't cause another. */
const SHARE_AFTER_SWEEP = 15 / 16;

/** A queue that has had unread messages. */
export interface BudgetedQueue {
  readonly unread: number;
  readonly unreadBytes: number;
  /** These two belong to the budget: the queue's place in its list or -1, and when the queue was last empty. */
  budgetIndex: number;
  behindSince: number;
  /** Gives up unread messages, at least one. */
  shed(): void;
}

/**
 * Enforces `maxTotalQueueBytes`. It counts each unread message once, however many queues hold it, and past the limit
 * has the queues that are furthest behind give up theirs. A message that a waiting reader takes never comes here.
 */
export class QueueBudget {
  private bytes = 0;
  private overhead = 0;
  private readonly maxOverhead: number;
  private readonly queues: BudgetedQueue[] = [];
  /** When a message was last counted. A fan-out can't afford to read the clock for each queue. */
  private latestArrival = 0;
  private sweepScheduled = false;

  constructor(readonly maxBytes: number) {
    this.maxOverhead = Math.max(maxBytes, MIN_OVERHEAD_LIMIT);
  }

  /** Whether queues will have to shed messages at the end of this turn, unless they are read first. */
  get isExceeded(): boolean {
    return this.sweepScheduled && this.exceeds(1);
  }

  /** Notes that a queue has ceased to be empty. Call `hold` first. It stays listed, as most empty at every read. */
  add(queue: BudgetedQueue): void {
    if (queue.budgetIndex < 0) queue.budgetIndex = this.queues.push(queue) - 1;
    queue.behindSince = this.latestArrival;
  }

  /** Forgets an empty queue that expects no more messages. */
  delete(queue: BudgetedQueue): void {
    if (queue.budgetIndex < 0) return;
    const last = this.queues.pop()!;
    if (last !== queue) this.queues[(last.budgetIndex = queue.budgetIndex)] = last;
    queue.budgetIndex = -1;
  }

  hold({ original }: Delivery): void {
    this.overhead += SLOT_BYTES;
    if (original.holders++ === 0) this.count(original);
  }

  release({ original }: Delivery): void {
    this.overhead -= SLOT_BYTES;
    if (--original.holders === 0) {
      this.bytes -= original.bytes;
      this.overhead -= MESSAGE_OVERHEAD_BYTES;
    }
  }

  private count({ bytes }: Delivery): void {
    this.bytes += bytes;
    this.overhead += MESSAGE_OVERHEAD_BYTES;
    // A whole number is stored in each queue itself, where a fraction would be an object of its own.
    this.latestArrival = Math.floor(now());
    if (this.exceeds(1)) this.sweepAfterTurn();
  }

  private exceeds(share: number): boolean {
    return this.bytes > this.maxBytes * share || this.overhead > this.maxOverhead * share;
  }

  /** The limit is enforced a moment later, so that messages which come in one chunk don't overflow a fast reader. */
  private sweepAfterTurn(): void {
    if (this.sweepScheduled) return;
    this.sweepScheduled = true;
    afterTurn(() => {
      if (this.exceeds(1)) this.sweep();
      this.sweepScheduled = false;
    });
  }

  /** A queue may shed only a part, so each round takes the worst, and the next ranks what is left. */
  private sweep(): void {
    let { queues } = this;
    while ((queues = queues.filter(({ unread }) => unread > 0)).length > 0) {
      for (const queue of furthestBehind(queues)) {
        if (queue.unread > 0) queue.shed();
        if (!this.exceeds(SHARE_AFTER_SWEEP)) return;
      }
    }
  }
}

/**
 * The queues that lag at least half as much as the worst, which comes first. Lag is size times age. Size alone would
 * punish a healthy reader for one burst, and age alone a throttle for the few values that it holds.
 */
function furthestBehind(queues: BudgetedQueue[]): BudgetedQueue[] {
  const time = now() + 1;
  const lag = ({ unread, unreadBytes, behindSince }: BudgetedQueue): number =>
    (unreadBytes + unread * MESSAGE_OVERHEAD_BYTES) * (time - behindSince);
  const worst = queues.reduce((most, queue) => Math.max(most, lag(queue)), 0);
  return queues.filter((queue) => lag(queue) >= worst / 2).sort((a, b) => lag(b) - lag(a));
}
