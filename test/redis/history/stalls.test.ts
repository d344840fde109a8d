import { expect, test } from 'vitest';
import { serverAndRelay } from '../faults/rig';
import { durableOn, storedIn } from './fault-rig';

const TIMEOUT = 1000;
const block = (ms: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

test('a stall of the event loop past publishTimeout fails no call that a healthy Redis answers', async () => {
  const { server } = await serverAndRelay();
  const { pubsub, connected } = durableOn(server, { publishTimeout: TIMEOUT });
  await connected();
  // Redis knows neither script yet, so each call needs a second round trip after the stall.
  const calls = [pubsub.publish('topic', 1), pubsub.position('topic')];
  block(TIMEOUT * 1.2);
  await Promise.all(calls);
  expect(await storedIn(server, 'topic')).toEqual([1]);
});
