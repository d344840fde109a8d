import { setTimeout as sleep } from 'node:timers/promises';
import type { RedisPubSub } from '../../src';
import { type Message, now } from '../history';
import { type Recorder, topicsOf } from '../workload';

/** How a subscriber reads: at once, with stalls that overflow its queue, or in short visits joined by cursors. */
export type Style = 'steady' | 'slow' | 'resuming';

/** What one process does: publish under a number, or run these readers, by name. */
export interface Part {
  from?: number;
  readers?: Record<string, Style>;
}

/** Messages a second from each publisher, over all topics. */
export const RATE_EACH = 90;
/** A minute of a topic: a long run is trimmed all the time, but never as far as a subscriber's place. */
export const DURABLE = { topics: ['*.{?}'], maxLength: 1800 };

const SLOW = { maxQueue: 4, stallEvery: 40, stallMs: 300 };
/** A reader that is behind stays longer. On a busy machine, short visits could be too slow for it ever to catch up. */
const RESUMING = { visit: 15, visitWhenBehind: 90, behindMs: 1000, awayMs: 50 };

/** Starts each reader on each topic. Resolves once Redis has confirmed them all. */
export async function follow(
  pubsub: RedisPubSub,
  namespace: string,
  record: Recorder,
  readers: Record<string, Style>,
) {
  const started = Object.entries(readers).flatMap(([reader, style]) =>
    topicsOf(namespace).map(
      (name, topic) =>
        // Nothing catches a reader's failure: any but HISTORY_LOST or a refused start counts as a crash.
        new Promise<void>(
          (onReady) =>
            void read(pubsub, { name, topic, style, onReady }, (entry) => record({ ...entry, reader })),
        ),
    ),
  );
  await Promise.all(started);
  return async (): Promise<void> => {};
}

interface Reading {
  name: string;
  topic: number;
  style: Style;
  onReady: () => void;
}

async function read(
  pubsub: RedisPubSub,
  { name, topic, style, onReady }: Reading,
  record: Recorder,
): Promise<never> {
  let after: string | undefined;
  let count = 0;
  for (;;) {
    if (!after) record({ type: 'subscribing', topic, at: now() });
    const iterator = pubsub.asyncIterableIterator(name, {
      after,
      maxQueue: style === 'slow' ? SLOW.maxQueue : undefined,
      map: (message, { cursor }) => ({ message: message as Message, cursor }),
    });
    let hasYielded = false;
    let visit = RESUMING.visit;
    try {
      await iterator.ready();
      if (!after) record({ type: 'subscribed', topic, at: now() });
      onReady();
      do {
        const { done, value } = await iterator.next();
        if (done) throw new Error(`The iterator of ${name} ended`);
        hasYielded = true;
        after = value.cursor;
        visit = now() - value.message.sentAt > RESUMING.behindMs ? RESUMING.visitWhenBehind : RESUMING.visit;
        record({
          type: 'delivered',
          topic,
          ...value.message,
          streamId: after?.match(/\.(\d+-\d+)-\w+$/)?.[1],
          at: now(),
        });
        if (++count % SLOW.stallEvery === 0 && style === 'slow') await sleep(SLOW.stallMs);
      } while (style !== 'resuming' || count % visit !== 0);
      await iterator.return();
      await sleep(RESUMING.awayMs);
    } catch (error) {
      const { code } = error as { code?: string };
      if (code === 'SUBSCRIBE_REFUSED' && !hasYielded) {
        record({ type: 'refused', topic, at: now() });
        await sleep(RESUMING.awayMs);
        continue;
      }
      if (code !== 'HISTORY_LOST') throw error;
      record({ type: 'history lost', topic, at: now() });
      after = undefined;
    }
  }
}
