import { Queue } from './queue';

/** Limits how many tasks run at once. The others wait, and start in the order in which they came. */
export class Semaphore {
  private readonly waiting = new Queue<() => void>();

  constructor(private free: number) {}

  /** Runs `task` when its turn has come. */
  async run<T>(task: () => T | PromiseLike<T>): Promise<T> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await task();
    } finally {
      if (this.waiting.size > 0) this.waiting.shift()!();
      else this.free++;
    }
  }
}
