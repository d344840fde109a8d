import { Readable } from 'node:stream';
import { describe, expect, it, onTestFinished } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { toMercurius, toTypeGraphQL } from '../../src/adapters';
import { manualGuards } from '../support/guards';
import { deliver } from '../support/messages';

function engine(options = {}) {
  const pubsub = new MemoryPubSub({ onEvent() {}, ...options });
  onTestFinished(() => pubsub.close().then(() => {}));
  return pubsub;
}

async function take(iterable, count: number) {
  const got: unknown[] = [];
  for await (const value of iterable) if (got.push(value) === count) break;
  return got;
}

const upTo = (count: number) => Array.from({ length: count }, (_, n) => n);

it.each([toMercurius, toTypeGraphQL])('%o takes only an engine', (adapt) => {
  expect(() => adapt({} as never)).toThrow(/pubsub must be a RedisPubSub.*but got an object/);
});

// The servers themselves run in test/servers. These are the moments that are hard to hit through a socket.
describe('toMercurius', () => {
  const newQueue = (): any => new Readable({ objectMode: true, read() {} });
  const leave = (queue) => {
    for (const close of queue.close ?? []) close();
    queue.push(null);
  };

  it('feeds one queue from several topics, and goes on after a null', async () => {
    const pubsub = engine();
    const adapter = toMercurius(pubsub);
    const queue = newQueue();
    await Promise.all(['a', 'b'].map((topic) => adapter.subscribe(topic, queue)));
    await pubsub.publish('a', null);
    await new Promise((resolve) => adapter.publish({ topic: 'b', payload: { n: 1 } }, resolve));
    expect(await take(queue, 2)).toEqual([undefined, { n: 1 }]);
    await until(() => pubsub.stats().subscriptions === 0);
  });

  it("passes a resolver's options on to the iterator", async () => {
    const pubsub = engine();
    const queue = newQueue();
    await toMercurius(pubsub).subscribe('a', queue, { filter: (n) => n !== 1 });
    for (const n of upTo(3)) await pubsub.publish('a', n);
    expect(await take(queue, 2)).toEqual([0, 2]);
  });

  it('gives a slow reader everything, from two topics', async () => {
    const pubsub = engine();
    const adapter = toMercurius(pubsub);
    const queue = newQueue();
    await Promise.all(['a', 'b'].map((topic) => adapter.subscribe(topic, queue)));
    await Promise.all(upTo(200).map((n) => pubsub.publish(n % 2 ? 'a' : 'b', n)));
    expect(queue.readableLength).toBeLessThanOrEqual(queue.readableHighWaterMark + 2);
    expect(new Set(await take(queue, 200))).toEqual(new Set(upTo(200)));
  });

  it('hands over what fitted maxQueue, and then fails the queue', async () => {
    const pubsub = engine({ maxQueue: 10 });
    const queue = newQueue();
    await toMercurius(pubsub).subscribe('a', queue);
    for (const n of upTo(100)) await pubsub.publish('a', n);
    expect(pubsub.stats().subscriptions).toBe(0);

    const got: unknown[] = [];
    const reading = (async () => {
      for await (const n of queue) await new Promise((resolve) => setImmediate(resolve, got.push(n)));
    })();
    await expect(reading).rejects.toMatchObject({ code: 'QUEUE_OVERFLOW' });
    expect(got).toEqual(upTo(queue.readableHighWaterMark + 10));
  });

  it.each(['before', 'while', 'after'])(
    'keeps nothing for a client that leaves %s it subscribes',
    async (when) => {
      const pubsub = engine();
      const queue = newQueue();
      const errors: unknown[] = [];
      queue.on('error', (error) => errors.push(error));
      if (when === 'before') leave(queue);
      const subscribing = toMercurius(pubsub).subscribe('a', queue);
      if (when === 'while') leave(queue);
      await subscribing;
      if (when === 'after') leave(queue);
      await pubsub.publish('a', 1);
      expect(pubsub.stats().subscriptions).toBe(0);
      expect(await take(queue, 1)).toEqual([]);
      expect(errors).toEqual([]);
    },
  );

  it('keeps nothing when the queue is never closed, and its iterator is returned unread', async () => {
    const pubsub = engine();
    const queue = newQueue();
    await toMercurius(pubsub).subscribe('a', queue);
    expect(pubsub.stats().subscriptions).toBe(1);
    await queue[Symbol.asyncIterator]().return();
    expect(pubsub.stats().subscriptions).toBe(0);
  });

  it('lets go of the other topics when one fails to subscribe', async () => {
    const pubsub = engine();
    const adapter = toMercurius(pubsub);
    const queue = newQueue();
    await adapter.subscribe('a', queue);
    await expect(adapter.subscribe('b', queue, { after: 'nonsense' })).rejects.toMatchObject({
      code: 'INVALID_CURSOR',
    });
    expect(pubsub.stats().subscriptions).toBe(0);
  });

  it('ends the queue only if close() ends the iterators', async () => {
    const pubsub = engine();
    const queue = newQueue();
    await toMercurius(pubsub).subscribe('a', queue);
    await pubsub.close();
    expect(queue._readableState.ended).toBe(false);
    await pubsub.close({ endIterators: true });
    expect(await take(queue, 1)).toEqual([]);
  });

  describe('with a guard', () => {
    it.each([5, 20, 100])('drops the %i unread messages of a revoked subscription', async (count) => {
      const pubsub = engine({ maxQueue: 10 });
      const queue = newQueue();
      await toMercurius(pubsub).subscribe('a', queue, undefined, { tags: 'ada' });
      for (const n of upTo(count)) await pubsub.publish('a', n);
      await until(() => queue.readableLength >= 5);
      await pubsub.revoke('ada');
      expect(pubsub.stats().subscriptions).toBe(0);
      await expect(take(queue, 1)).rejects.toMatchObject({ code: 'REVOKED' });
    });

    it('checks once for several topics, before it subscribes to any', async () => {
      const pubsub = engine();
      const [adapter, queue] = [toMercurius(pubsub), newQueue()];
      const calls: string[] = [];
      const options = { initial: () => (calls.push('initial'), []) };
      const guard = { check: async () => (calls.push('check'), false) };
      const outcomes = await Promise.allSettled(
        ['a', 'b'].map((topic) => adapter.subscribe(topic, queue, options, guard)),
      );
      expect(outcomes).toMatchObject([{ reason: { code: 'REVOKED' } }, { reason: { code: 'REVOKED' } }]);
      expect(calls).toEqual(['check']);
      expect(pubsub.stats().subscriptions).toBe(0);
    });

    it('queues nothing during a hold, and stops the guard when the client leaves', async () => {
      const pubsub = engine();
      const guards = manualGuards(pubsub);
      const queue = newQueue();
      await toMercurius(pubsub).subscribe('a', queue, {}, {});
      guards[0].setHeld(true);
      await deliver(pubsub, 'a', [1, 2]);
      expect(queue.readableLength).toBe(0);
      guards[0].setHeld(false);
      await until(() => queue.readableLength === 2);
      leave(queue);
      expect(guards[0].isStopped).toBe(true);
    });

    it.each([
      ['as a key', { guard: { tags: 'ada' } }, {}],
      ['as a key, with a triggerTransform', { guard: { tags: 'ada' } }, { triggerTransform: String }],
      ['spread out', { tags: 'ada' }, {}],
    ])('refuses a guard among the options, %s', async (_form, options, engineOptions) => {
      const adapter = toMercurius(engine(engineOptions));
      await expect(adapter.subscribe('a', newQueue(), options as never)).rejects.toThrow(TypeError);
    });

    it('refuses a guard with a misspelt key', async () => {
      const subscribing = toMercurius(engine()).subscribe('a', newQueue(), {}, { tag: 'ada' } as never);
      await expect(subscribing).rejects.toThrow(/A guard takes tags, check, recheckEvery and expiresAt/);
    });
  });

  it('gives the callback the error of a publish that failed', async () => {
    const adapter = toMercurius(engine());
    const error = await new Promise((resolve) => adapter.publish({ topic: 'a', payload: 1n }, resolve));
    expect(error).toMatchObject({ code: 'ENCODE_FAILED' });
  });

  // Over HTTP, a resolver's `context.pubsub` is the adapter itself.
  it('rejects a publish that failed, which is no unhandled rejection if nobody awaits it', async () => {
    const adapter = toMercurius(engine());
    void adapter.publish({ topic: 'a', payload: 1n });
    await expect(adapter.publish({ topic: 'a', payload: 1n })).rejects.toMatchObject({
      code: 'ENCODE_FAILED',
    });
  });
});

describe('toTypeGraphQL', () => {
  it('keeps the ids of a key apart, and takes 7 for "7"', async () => {
    const adapter = toTypeGraphQL(engine());
    const iterators = [undefined, '7', 8].map((id) => adapter.subscribe('room', id));
    await Promise.all(iterators.map((iterator) => iterator.ready()));
    await adapter.publish('room', 8, null);
    await adapter.publish('room', 7, 'seven');
    await adapter.publish('room', 'plain');
    const firsts = await Promise.all(iterators.map((iterator) => take(iterator, 1)));
    expect(firsts).toEqual([['plain'], ['seven'], [null]]);
  });

  it('refuses an id that has no text of its own', () => {
    expect(() => toTypeGraphQL(engine()).subscribe('room', { id: 7 })).toThrow(
      /id must be a string or a number/,
    );
  });
});
