import { type Deferred, deferred, within } from '../util/promises';

/** Lets async code wait for conditions on some state, whose owner calls `notify` whenever it changes. */
export class Waiters {
  private nextChange: Deferred<void> | undefined;
  private isClosed = false;

  /** Resolves once the condition holds, or once `close` has been called. */
  async until(condition: () => boolean): Promise<void> {
    while (!this.isClosed && !condition()) await (this.nextChange ??= deferred()).promise;
  }

  /** Waits as `until` does, but for at most `ms`. Resolves to false if the time ran out. */
  async within(ms: number, condition: () => boolean): Promise<boolean> {
    let isOverdue = false;
    const waiting = this.until(() => isOverdue || condition());
    isOverdue = !(await within(ms, waiting));
    if (isOverdue) this.notify();
    return !isOverdue;
  }

  notify(): void {
    this.nextChange?.resolve();
    this.nextChange = undefined;
  }

  close(): void {
    this.isClosed = true;
    this.notify();
  }
}
