import { Queue } from './queue';
import { afterTurn, nextTick } from './timers';

/**
 * Collects items and processes them together at the end of the tick. A backlog of more than `limit` items is
 * processed one batch in each turn of the event loop, so that timers and I/O go on meanwhile.
 */
export class WorkQueue<Item> {
  private readonly items = new Queue<Item>();
  private scheduled = false;

  constructor(
    private limit: number,
    private readonly process: (batch: Item[]) => void,
  ) {}

  push(item: Item): void {
    this.items.push(item);
    if (this.scheduled) return;
    this.scheduled = true;
    nextTick(() => this.run());
  }

  /** Lifts the limit, so that the next batch takes the whole backlog. */
  stopPacing(): void {
    this.limit = Infinity;
  }

  private run(): void {
    const batch: Item[] = [];
    while (this.items.size > 0 && batch.length < this.limit) batch.push(this.items.shift()!);
    this.scheduled = this.items.size > 0;
    if (this.scheduled) afterTurn(() => this.run());
    this.process(batch);
  }
}
