import { now, startTimeout, stopTimer, type Timer } from '../util/timers';

const BASE_DELAY_MS = 25;
const MAX_DELAY_MS = 1000;
/** A try that isn't followed by another request within this time has worked. */
const RESET_AFTER_MS = 200;

/** The wait before the given attempt, counted from 1. It is spread, so that a fleet doesn't return all at once. */
export function backoff(attempt: number): number {
  return Math.round(Math.min(BASE_DELAY_MS * 2 ** attempt, MAX_DELAY_MS) * (0.5 + Math.random() / 2));
}

/** One timer for trying again. Its wait grows while the requests keep coming. */
export class RetryTimer {
  private timer: Timer | undefined;
  private attempt = 0;
  private lastRun = -Infinity;
  private stopped = false;

  constructor(private readonly task: () => void) {}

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
