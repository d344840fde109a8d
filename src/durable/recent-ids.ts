import { MAX_TIMER_DELAY_MS } from '../util/check';
import { startApplicationTimeout } from '../util/timers';

/** Expired ids are swept at most this often. */
const MIN_SWEEP_DELAY_MS = 1000;

/** Remembers the ids of publishes in this process for one `dedupeWindow`, as Redis does for a fleet. */
export class RecentIds {
  /** When each id expires, oldest first. */
  private readonly expiries = new Map<string, number>();
  private cancelSweep: (() => void) | undefined;

  constructor(private readonly windowMs: number) {}

  /** Records an id. Returns false if the topic has had it within the window, which a repeat doesn't extend. */
  add(topic: string, id: string): boolean {
    const key = `${topic.length}:${topic}${id}`;
    if ((this.expiries.get(key) ?? 0) > Date.now()) return false;
    this.expiries.delete(key);
    this.expiries.set(key, Date.now() + this.windowMs);
    if (!this.cancelSweep) this.sweep();
    return true;
  }

  close(): void {
    this.cancelSweep?.();
    this.expiries.clear();
  }

  private sweep(): void {
    this.cancelSweep = undefined;
    for (const [key, expiresAt] of this.expiries) {
      if (expiresAt > Date.now()) {
        const delay = Math.min(Math.max(expiresAt - Date.now(), MIN_SWEEP_DELAY_MS), MAX_TIMER_DELAY_MS);
        this.cancelSweep = startApplicationTimeout(() => this.sweep(), delay);
        return;
      }
      this.expiries.delete(key);
    }
  }
}
