import { expect } from 'vitest';
import { open, publishAll, range, rejection, take } from '../support/messages';
import type { Rig } from './harness';

/** An engine on which every topic is durable, unless `policy` says otherwise. */
export const durableEngine = (rig: Rig, policy: object = {}, options: object = {}) =>
  rig.engine({ durable: { topics: true, ...policy }, ...options });

/** Payloads that can carry a cursor. */
export const numbered = (count: number, from = 0) => range(count, from).map((n) => ({ n }));

/** Publishes `payloads`, and gives the cursor from just before them. */
export async function missed(pubsub, topic: string, payloads: unknown[]): Promise<string> {
  const after = await pubsub.position(topic);
  await publishAll(pubsub, topic, payloads);
  return after;
}

/** As `missed`, but it waits for the live copies. A Cluster can deliver them late, which would fill the hole. */
export async function passed(pubsub, topic: string, payloads: unknown[]): Promise<string> {
  const live = await open(pubsub, topic);
  const after = await missed(pubsub, topic, payloads);
  await take(live, payloads.length);
  await live.return();
  return after;
}

/** Proves that the iterator holds nothing more, such as a repeat, by checking that a new message comes next. */
export async function expectCaughtUp(pubsub, topic: string, iterator) {
  await pubsub.publish(topic, { n: -1 });
  expect(await take(iterator, 1)).toEqual([{ n: -1 }]);
}

/** The code of the error that a promise rejects with. */
export const codeOf = async (promise: Promise<unknown>) => (await rejection(promise)).code;

/** A `map` that yields the cursor too. */
export const withCursor = (payload, { topic, cursor }) => ({ payload, topic, cursor });
