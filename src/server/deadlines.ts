import { MAX_TIMER_DELAY_MS } from '../util/check';
import { afterTurn, now, startTimeout, stopTimer, type Timer } from '../util/timers';

/** A wake-up is put off by at most this, so that deadlines which are close share it. */
const MAX_ROUNDING_MS = 50;
/** More than this many due items are spread over several turns of the event loop. */
const EXPIRED_PER_TURN = 512;

/** Runs any number of timeouts of one length on one timer, which exists only while something is waiting. */
export class Deadlines<Item> {
  /** All wait equally long, so the order in which they came is the order of their deadlines. */
  private readonly deadlines = new Map<Item, number>();
  private timer: Timer | undefined = undefined;

  /** An item is removed and passed to `onDue` once it has waited for `ms`, if that is a positive, finite number. */
  constructor(
    private readonly ms: number,
    private readonly onDue: (item: Item) => void,
  ) {}

  add(item: Item): void {
    const ms = Number(this.ms);
    if (!(ms > 0 && ms < Infinity)) return;
    this.deadlines.set(item, now() + ms);
    if (!this.timer) this.wakeIn(ms);
  }

  delete(item: Item): void {
    if (!this.deadlines.delete(item) || this.deadlines.size > 0) return;
    stopTimer(this.timer);
    this.timer = undefined;
  }

  private wakeIn(ms: number): void {
    const delay = ms > 0 ? Math.ceil(ms + Math.min(this.ms / 50, MAX_ROUNDING_MS)) : 1;
    stopTimer(this.timer);
    // Timers fire before sockets are read. After a stall, the answers that have come meanwhile must be seen first.
    this.timer = startTimeout(
      () => afterTurn(this.expire.bind(this, now())),
      Math.min(delay, MAX_TIMER_DELAY_MS),
    );
  }

  private expire(time: number): void {
    let expired = 0;
    for (const [item, deadline] of this.deadlines) {
      if (deadline > time || ++expired > EXPIRED_PER_TURN) return this.wakeIn(deadline - now());
      this.delete(item);
      this.onDue(item);
    }
  }
}
