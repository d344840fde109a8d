import { randomUUID } from 'node:crypto';
import Redis6 from 'ioredis6';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { MemoryPubSub, RedisPubSub } from '../../src';
import { memoryInUse } from '../support/memory';
import { deliver, open, range, rejection, take } from '../support/messages';

const MIB = 2 ** 20;

/** A string that takes exactly 1 MiB as JSON, and starts with its number. */
const message = (n: number) => String(n).padEnd(MIB - 2, '.');

async function publishMessages(pubsub, topic: string, count: number) {
  for (const n of range(count)) await deliver(pubsub, topic, [message(n)]);
}

async function readNumbers(iterator, count: number) {
  const numbers: number[] = [];
  while (numbers.length < count) numbers.push(parseInt((await take(iterator, 1))[0] as string));
  return numbers;
}

test.each([
  ['is 64 MiB by default', {}, {}, 64],
  ["is unlimited where the engine's maxQueue is Infinity", { maxQueue: Infinity }, {}, 66],
  ["is unlimited where the iterator's maxQueue is Infinity", {}, { maxQueue: Infinity }, 66],
  [
    'is 64 MiB where the iterator has a maxQueue and the engine none',
    { maxQueue: Infinity },
    { maxQueue: 99 },
    64,
  ],
  ['can be Infinity', { maxQueueBytes: Infinity }, {}, 66],
])('maxQueueBytes %s', async (_, engineOptions, iteratorOptions, queued) => {
  const pubsub = new MemoryPubSub({ ...engineOptions, onEvent() {} });
  onTestFinished(() => pubsub.close({ endIterators: true }).then(() => {}));
  // An iterator counts a message once for each time that it lists the topic.
  await open(pubsub, Array(66).fill('topic'), iteratorOptions);
  await publishMessages(pubsub, 'topic', 1);
  expect(pubsub.stats().queued).toBe(queued);
});

describe('1 MB messages to a subscriber that never reads: the heap stays near maxQueueBytes', () => {
  const [LIMIT, SENT] = [8, 60];
  let server: RedisServer;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server?.stop());

  /** Publishes to an iterator that isn't read, checks the memory that this took, and gives the iterator. */
  async function stalledIterator(options: object, otherMib = 0) {
    // The parser of ioredis 5 keeps a pool of buffers whose size depends on timing, and would be counted here too.
    const publisher = new Redis6({ host: server.host, port: server.port });
    const pubsub = new RedisPubSub({ publisher, maxQueueBytes: LIMIT * MIB, onEvent() {}, ...options });
    onTestFinished(() => pubsub.close({ endIterators: true }).then(() => {}));
    const topic = randomUUID();
    const iterator = await open(pubsub, topic);
    const before = memoryInUse();
    await publishMessages(pubsub, topic, SENT);
    // V8 frees the buffers that one collection has found dead only by the start of the next.
    memoryInUse();
    const grown = (memoryInUse() - before) / MIB;
    expect(pubsub.stats().queued).toBe(LIMIT);
    expect(grown).toBeLessThan(LIMIT * 1.75 + otherMib);
    return iterator;
  }

  test("with overflow: 'error'", async () => {
    const iterator = await stalledIterator({ overflow: 'error' });
    expect(await readNumbers(iterator, LIMIT)).toEqual(range(LIMIT));
    expect((await rejection(iterator.next())).code).toBe('QUEUE_OVERFLOW');
  });

  test("with overflow: 'drop-oldest'", async () => {
    const iterator = await stalledIterator({ overflow: 'drop-oldest' });
    expect(await readNumbers(iterator, LIMIT)).toEqual(range(LIMIT, SENT - LIMIT));
  });

  test('on a durable topic, which still yields every message afterwards', async () => {
    // The engine also keeps up to 16 MiB of recent history, which all of its subscribers share.
    const iterator = await stalledIterator({ durable: { topics: true } }, 16);
    expect(await readNumbers(iterator, SENT)).toEqual(range(SENT));
  });
});
