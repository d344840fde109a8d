// A process that publishes the rows of an outbox. It keeps nothing, so its successor repeats any unfinished batch.
import { setTimeout as sleep } from 'node:timers/promises';
import { now } from '../history';
import { type ProcessJob, startEngine } from './engine';
import { groupOf, TOPICS } from './workload';

/** The rows of one topic from `first` up to, but not including, `end`. */
export interface Batch {
  topic: number;
  first: number;
  end: number;
}

/** What a publisher sends: that it is ready, or that Redis has confirmed a whole batch. */
export type PublisherReport = { ready: true } | { published: Batch };

const RETRY_MS = 50;

const job = JSON.parse(process.argv[2]!) as ProcessJob;
const from = job.index;
const pubsub = startEngine(job);
const report = (message: PublisherReport): unknown => process.send!(message);

async function publishRow(topic: number, n: number): Promise<void> {
  for (;;) {
    try {
      const event = { topic, from, n, group: groupOf(n), sentAt: now() };
      await pubsub.publish(TOPICS[topic]!, event, { id: `${from}/${n}` });
      return;
    } catch (error) {
      // Any other error counts as a crash.
      if (!(error as { code?: string }).code?.startsWith('PUBLISH_')) throw error;
      await sleep(RETRY_MS);
    }
  }
}

async function publishBatch(batch: Batch): Promise<void> {
  for (let n = batch.first; n < batch.end; n++) await publishRow(batch.topic, n);
  report({ published: batch });
}

process.on('message', (batch: Batch) => void publishBatch(batch));
report({ ready: true });
