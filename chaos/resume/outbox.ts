import { setTimeout as sleep } from 'node:timers/promises';
import { now } from '../history';
import type { ProcessJob } from './engine';
import type { Batch, PublisherReport } from './publisher';
import { Service } from './service';
import { TOPICS } from './workload';

/** How often each topic gets a new row. */
const ROW_EVERY_MS = 100;
const LARGEST_BATCH = 20;
/** How long a kill waits for its moment, which doesn't come while Redis is away. */
const KILL_WAIT_MS = 300;

/** A row that has been given to a publisher. */
export interface Row {
  /** When a publisher first got it. */
  takenAt: number;
  /** When the outbox marked it as published. */
  markedAt?: number;
}

/** When a publisher dies: while it sends a batch, or once Redis has confirmed one that the outbox hasn't yet marked. */
export type Moment = 'sending' | 'confirmed';

interface Lane {
  readonly rows: Row[];
  /** How many rows are marked as published. */
  marked: number;
  /** Whether the publisher has a batch of this topic. */
  busy: boolean;
}

/** Stands in for a table of events in a database, which outlives the process that publishes them. */
export class Outbox {
  /** By topic. */
  readonly lanes: Lane[] = TOPICS.map(() => ({ rows: [], marked: 0, busy: false }));
  readonly publisher: Service<PublisherReport>;
  /** How many rows were given out again after a kill. */
  repeated = 0;
  /** How many rows each topic has. */
  #written = 0;
  #writing: NodeJS.Timeout | undefined;
  #isUp = false;
  #pendingKill: { moment: Moment; kill: () => void } | undefined;

  constructor(job: ProcessJob) {
    this.publisher = new Service('publisher', job, (report) => this.#onReport(report));
  }

  get isEmpty(): boolean {
    return this.lanes.every(({ marked }) => marked === this.#written);
  }

  startWriting(): void {
    this.#writing = setInterval(() => {
      this.#written++;
      this.#handOut();
    }, ROW_EVERY_MS);
  }

  stopWriting(): void {
    clearInterval(this.#writing);
  }

  /** When every topic had marked a row that was taken after `time`, if all have. */
  flowedAt(time: number): number | undefined {
    const times = this.lanes.map(({ rows }) => rows.find(({ takenAt }) => takenAt > time)?.markedAt);
    return times.every((at) => at !== undefined) ? Math.max(...times) : undefined;
  }

  /** Kills the publisher in the middle of its work, and starts another. */
  async replacePublisher(moment: Moment): Promise<void> {
    await Promise.race([
      new Promise<void>((kill) => (this.#pendingKill = { moment, kill })),
      sleep(KILL_WAIT_MS),
    ]);
    this.#pendingKill = undefined;
    this.#isUp = false;
    await this.publisher.kill();
    for (const lane of this.lanes) lane.busy = false;
    await this.publisher.start();
  }

  #onReport(report: PublisherReport): void {
    if ('ready' in report) this.#isUp = true;
    else if (this.#pendingKill?.moment === 'confirmed') return this.#pendingKill.kill();
    else this.#mark(report.published);
    this.#handOut();
  }

  #mark({ topic, first, end }: Batch): void {
    const lane = this.lanes[topic]!;
    for (const row of lane.rows.slice(first, end)) row.markedAt = now();
    lane.marked = end;
    lane.busy = false;
  }

  #handOut(): void {
    for (const [topic, lane] of this.lanes.entries()) {
      const { rows, marked: first } = lane;
      if (!this.#isUp || lane.busy || first === this.#written) continue;
      const end = Math.min(this.#written, first + LARGEST_BATCH);
      this.repeated += rows.length - first;
      while (rows.length < end) rows.push({ takenAt: now() });
      lane.busy = true;
      this.publisher.send({ topic, first, end } satisfies Batch);
      // A millisecond lets the publisher begin, so some of the batch may have reached Redis.
      if (this.#pendingKill?.moment === 'sending') setTimeout(this.#pendingKill.kill, 1);
    }
  }
}
