import { now, startTimeout, stopTimer, type Timer } from '../util/timers';

const FIRST_MS = 25;
const LONGEST_MS = 1000;
/** A try that isn't followed by another request within this time has worked. */
const SUCCEEDED_MS = 200;

/** The wait before the given attempt, counted from 1. It is spread, so that a fleet doesn't return all at once. */
export function backoff(attempt: number): number {
  return Math.round(Math.min(FIRST_MS * 2 ** attempt, LONGEST_MS) * (0.5 + Math.random() / 2));
}

/** One timer for trying again. Its wait grows while the requests keep coming. */
export class Retry {
  private timer: Timer | undefined;
  private attempt = 0;
  private lastRun = -Infinity;
  private stopped = false;

  constructor(private readonly task: () => void) {}

  schedule(): void {
    if (this.timer || this.stopped) return;
    this.attempt = now() - this.lastRun > SUCCEEDED_MS ? 0 : this.attempt + 1;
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
