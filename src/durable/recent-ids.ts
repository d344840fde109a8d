import { Queue } from '../util/queue';
import { startApplicationTimeout } from '../util/timers';

/** Expired ids are swept at most this often, and a longer window is waited out in steps that a timer can take. */
const SWEEP_DELAY_MS = { min: 1000, max: 2 ** 31 - 1 };

/** Remembers the ids of publishes in this process for one `dedupeWindow`, as Redis does for a fleet. */
export class RecentIds {
  private readonly keys = new Set<string>();
  /** The same keys, oldest first. */
  private readonly expiries = new Queue<{ key: string; expiresAt: number }>();
  private cancelSweep: (() => void) | undefined;

  constructor(private readonly windowMs: number) {}

  /** Records an id. Returns false if the topic has had it within the window, which a repeat doesn't extend. */
  add(topic: string, id: string): boolean {
    this.forgetExpired();
    const key = `${topic.length}:${topic}${id}`;
    if (this.keys.has(key)) return false;
    this.keys.add(key);
    this.expiries.push({ key, expiresAt: Date.now() + this.windowMs });
    if (!this.cancelSweep) this.scheduleSweep();
    return true;
  }

  close(): void {
    this.cancelSweep?.();
    this.forgetExpired(Infinity);
  }

  private forgetExpired(time = Date.now()): void {
    const { keys, expiries } = this;
    while (expiries.first && expiries.first.expiresAt <= time) keys.delete(expiries.shift()!.key);
  }

  private scheduleSweep(): void {
    const remainingMs = this.expiries.first!.expiresAt - Date.now();
    const sweep = (): void => {
      this.cancelSweep = undefined;
      this.forgetExpired();
      if (this.expiries.size > 0) this.scheduleSweep();
    };
    const { min, max } = SWEEP_DELAY_MS;
    this.cancelSweep = startApplicationTimeout(sweep, Math.min(Math.max(remainingMs, min), max));
  }
}
