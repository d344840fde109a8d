import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { MemoryPubSub } from '../../src';
import { memoryInUse } from '../support/memory';
import { open, range, take } from '../support/messages';

function engine() {
  const pubsub = new MemoryPubSub({ durable: { topics: true } });
  onTestFinished(async () => {
    await pubsub.close();
  });
  return pubsub;
}

test('a cursor that is read late is that of its own message', async () => {
  const publishes = fc.array(fc.nat(3), { maxLength: 30 });
  const property = fc.asyncProperty(publishes, async (indexes) => {
    const [pubsub, topics] = [engine(), ['a', 'b', 'c', 'd']];
    const iterator = await open(pubsub, topics, { map: (_, meta) => meta });
    const expected: object[] = [];
    for (const index of indexes) {
      await pubsub.publish(topics[index], 0);
      expected.push({ topic: topics[index], cursor: await pubsub.position(topics) });
    }
    expect((await take(iterator, indexes.length)).map((meta) => ({ ...meta }))).toEqual(expected);
  });
  await fc.assert(property, { seed: 1, numRuns: 30 });
});

test('an unread message on each of 3,000 topics takes memory in proportion', async () => {
  const [pubsub, topics] = [engine(), range(3000).map(String)];
  const iterator = await open(pubsub, topics, { filter: () => true });
  const before = memoryInUse();
  await Promise.all(topics.map((topic) => pubsub.publish(topic, 0)));
  expect(pubsub.stats().queued).toBe(topics.length);
  // A whole cursor for each message would take 100 KB.
  expect((memoryInUse() - before) / topics.length).toBeLessThan(5000);
  await iterator.return();
});
