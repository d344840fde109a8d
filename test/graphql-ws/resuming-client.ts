import { createClient } from 'graphql-ws';
import { onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { withResume } from '../../src/client';
import { TICK } from './rig';

/** A real client that subscribes to ticks with `withResume`. It retries only what graphql-ws retries by default. */
export function resumingClient(options) {
  /** The number of each tick, and every gap and error. */
  const log: unknown[] = [];
  const closes: { code: number; reason: string; at: number }[] = [];
  const state = { isReady: false };
  const client = withResume(
    createClient({
      webSocketImpl: WebSocket,
      retryAttempts: Infinity,
      retryWait: () => new Promise((resolve) => setTimeout(resolve, 20)),
      on: { closed: ({ code, reason }: any) => closes.push({ code, reason, at: performance.now() }) },
      ...options,
    }),
    { onReady: () => (state.isReady = true), onGap: (_, reason) => log.push(reason) },
  );
  const unsubscribe = client.subscribe<any>(
    { query: TICK },
    { next: ({ data }) => log.push(data.tick.n), error: (error) => log.push(error), complete() {} },
  );
  onTestFinished(unsubscribe);
  return { log, closes, state };
}

/** Publishes numbered ticks until `stop` is called, which gives their count. */
export function traffic(pubsub) {
  let count = 0;
  let isRunning = true;
  const running = (async () => {
    // oxlint-disable-next-line no-unmodified-loop-condition -- `stop` changes it
    while (isRunning && count < 10_000) {
      await pubsub.publish('tick', { n: count++ });
      await new Promise((resolve) => setTimeout(resolve, 4));
    }
    return count;
  })();
  const stop = () => ((isRunning = false), running);
  onTestFinished(async () => {
    await stop();
  });
  return { stop };
}
