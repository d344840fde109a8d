import { now, startTimeout, stopTimer, type Timer } from '../util/timers';

const BASE_DELAY_MS = 25;
const MAX_DELAY_MS = 1000;
/** If no further retry is scheduled within this time of the last, that one has worked, and the backoff starts over. */
const RESET_AFTER_MS = 200;

/** Returns the delay before an attempt, counted from 1. It has jitter, so that servers don't all reconnect at once. */
export function backoff(attempt: number): number {
  return Math.round(Math.min(BASE_DELAY_MS * 2 ** attempt, MAX_DELAY_MS) * (0.5 + Math.random() / 2));
}

/** Runs a task after a delay, which grows for as long as retries keep being scheduled. At most one run is pending. */
export class RetryTimer {
  private timer: Timer | undefined;
  private attempt = 0;
  private lastRun = -Infinity;
  private stopped = false;

  constructor(private readonly task: () => void) {}

  get pending(): boolean {
    return this.timer !== undefined;
  }

  schedule(): void {
    if (this.timer || this.stopped) return;
    this.attempt = now() - this.lastRun > RESET_AFTER_MS ? 0 : this.attempt + 1;
    this.timer = startTimeout(() => {
      this.timer = undefined;
      this.lastRun = now();
      this.task();
    }, backoff(this.attempt));
  }

  stop(): void {
    this.stopped = true;
    stopTimer(this.timer);
  }
}
