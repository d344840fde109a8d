import { setTimeout } from 'node:timers/promises';
import type { ExecutionResult } from 'graphql';
import type { Workload } from '../engines';
import { endAll, subscribed } from './iterators';
import { check, message } from './message';
import { messageSchema } from './operation';

const TOPIC = 'stall';
const OPERATION = 'subscription { messageAdded { seq text author { name } } }';

/** The longest the event loop is held, in ms, by a burst to subscribers of the stock `subscribe`. */
export function stall(size: { messages: number; subscribers: number }): Workload<unknown> {
  return async (engine, { warmUp }) => {
    const { parse, subscribe } = await import('graphql');
    const messages = warmUp ? size.messages / 10 : size.messages;
    const schema = await messageSchema(() => engine.iterate(TOPIC));

    async function read(results: AsyncIterator<ExecutionResult>): Promise<void> {
      for (let seq = 0; seq < messages; seq++) check((await results.next()).value?.data?.messageAdded, seq);
    }

    const subscriptions: AsyncIterator<ExecutionResult>[] = [];
    for (let index = 0; index < size.subscribers; index++) {
      const results = await subscribe({ schema, document: parse(OPERATION) });
      if (!(Symbol.asyncIterator in results)) throw new Error(JSON.stringify(results));
      subscriptions.push(results);
    }
    const readers = subscriptions.map(read);
    await subscribed(engine, TOPIC);

    const stopWatching = watchEventLoop();
    const start = performance.now();
    const publishes = Array.from({ length: messages }, async (_, seq) => engine.publish(TOPIC, message(seq)));
    await Promise.all([...publishes, ...readers]);
    const total = performance.now() - start;
    const longest = await stopWatching();

    await endAll(subscriptions);
    return { value: longest, extras: { 'ms in all': total } };
  };
}

/** Starts a 1 ms timer. The returned function stops it and gives the longest gap between two runs, in ms. */
export function watchEventLoop(): () => Promise<number> {
  let longest = 0;
  let last = performance.now();
  const timer = setInterval(() => {
    const now = performance.now();
    longest = Math.max(longest, now - last);
    last = now;
  }, 1);
  return async () => {
    // The stall that the caller is still part of is seen only at the timer's next run.
    await setTimeout(2);
    clearInterval(timer);
    return longest;
  };
}
