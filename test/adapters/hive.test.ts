import { expect, it, vi } from 'vitest';
import { until } from '../../devkit/until';
import { toHive } from '../../src/adapters';
import { collectGarbage } from '../support/memory';
import { range } from '../support/messages';
import { memoryEngine, redisEngine } from './support';

it('delivers to iterators and listeners, and lists a topic until its last subscriber has left', async () => {
  const { pubsub } = memoryEngine();
  const hive = toHive(pubsub, { webhookTopics: ['webhook:post:/a'] });
  const [listener, onEnd] = [vi.fn(), vi.fn()];
  const unsubscribe = await hive.subscribe('a', listener);
  const iterator = hive.subscribe('a', { filter: (n) => n !== 1, onEnd });
  await iterator.ready();
  await hive.publish('a', 1);
  await hive.publish('a', undefined);
  expect((await iterator.next()).value).toBe(null);
  expect(listener.mock.calls).toEqual([[1], [null]]);

  unsubscribe();
  unsubscribe();
  expect(hive.subscribedTopics()).toEqual(['webhook:post:/a', 'a']);
  await iterator.return();
  await hive.subscribe('webhook:post:/a').return();
  hive.subscribe('b', { signal: AbortSignal.abort() });
  expect(hive.subscribedTopics()).toEqual(['webhook:post:/a']);
  expect(onEnd).toHaveBeenCalledOnce();
  expect(pubsub.stats().subscriptions).toBe(0);
});

it("bounds an iterator's queue", async () => {
  const hive = toHive(memoryEngine({ maxQueue: 2 }).pubsub);
  const iterator = hive.subscribe('a');
  await iterator.ready();
  for (const n of range(5)) await hive.publish('a', n);
  for (const n of range(2)) expect((await iterator.next()).value).toBe(n);
  await expect(iterator.next()).rejects.toMatchObject({ code: 'QUEUE_OVERFLOW' });
});

it('keeps `destroy` from other processes, and delivers it although dispose follows at once', async () => {
  const { pubsub, errors } = memoryEngine();
  const [leaving, staying] = [toHive(pubsub), toHive(pubsub)];
  const failure = new Error('The cache failed to close');
  const [own, other] = [vi.fn(() => Promise.reject(failure)), vi.fn()];
  await Promise.all([leaving.subscribe('destroy', own), staying.subscribe('destroy', other)]);
  await pubsub.subscribe('destroy', other);
  void leaving.publish('destroy', undefined);
  await leaving.dispose();
  expect(own).toHaveBeenCalledOnce();
  expect(other).not.toHaveBeenCalled();
  expect(leaving.subscribedTopics()).toEqual([]);
  expect(await until(() => errors[0])).toBe(failure);
});

it.each([false, true])('leaves the engine open at dispose, with endIterators: %s', async (endIterators) => {
  const { pubsub, errors } = memoryEngine();
  const hive = toHive(pubsub, { endIterators });
  const [listener, ownListener] = [vi.fn(), vi.fn()];
  await Promise.all([hive.subscribe('a', listener), pubsub.subscribe('a', ownListener)]);
  const next = hive.subscribe('a').next();
  await hive[Symbol.asyncDispose]();
  await pubsub.publish('a', 1);
  expect(await next).toEqual(endIterators ? { done: true } : { done: false, value: 1 });
  expect(ownListener).toHaveBeenCalledOnce();
  expect(listener).not.toHaveBeenCalled();

  void hive.publish('a', 2);
  await expect(hive.publish('a', 2)).rejects.toMatchObject({ code: 'CLOSED' });
  await expect(hive.subscribe('a', listener)).rejects.toMatchObject({ code: 'CLOSED' });
  expect(() => hive.subscribe('a')).toThrow(/closed/);
  expect(errors).toMatchObject([{ code: 'CLOSED' }]);
});

it('unsubscribes what Redis had yet to confirm at dispose', async () => {
  const { pubsub, redis } = await redisEngine();
  const hive = toHive(pubsub, { endIterators: true });
  const subscribing = hive.subscribe('listened', () => {});
  const next = hive.subscribe('iterated').next();
  await hive.dispose();
  (await subscribing)();
  expect((await next).done).toBe(true);
  expect(pubsub.stats().subscriptions).toBe(0);
  await pubsub.subscribe('later', () => {});
  await expect.poll(() => redis.call('PUBSUB', 'CHANNELS'), { timeout: 10_000 }).toEqual(['later']);
});

it('reports a refused subscription and a failed publish that nobody awaits', async () => {
  const { pubsub, errors, redis } = await redisEngine();
  await redis.call('ACL', 'SETUSER', 'default', 'resetchannels');
  const hive = toHive(pubsub);
  void hive.subscribe('a', () => {});
  void hive.publish('a', 1n);
  await until(() => errors.length === 2 && hive.subscribedTopics().length === 0);
  expect(errors[0].code).toBe('ENCODE_FAILED');
  expect(errors[1].message).toMatch(/ACL/);
});

it('refuses wrong arguments, and keeps no topic for them', () => {
  const { pubsub } = memoryEngine();
  expect(() => toHive({} as never)).toThrow(/pubsub must be a RedisPubSub/);
  expect(() => toHive(pubsub, { webhookTopics: 'a' as never })).toThrow(/webhookTopics must be an array/);
  const hive = toHive(pubsub);
  expect(() => hive.subscribe('a', { tags: 'x' } as never)).toThrow(/"tags" belongs to a guard/);
  expect(() => hive.subscribe('a', { onEnd: 1 } as never)).toThrow(/onEnd must be a function/);
  expect(() => hive.subscribe(undefined as never)).toThrow(/topic must be a string/);
  expect(hive.subscribedTopics()).toEqual([]);
});

it.each([false, true])(
  'forgets an iterator that was dropped unread (endIterators: %s)',
  async (endIterators) => {
    const hive = toHive(memoryEngine().pubsub, { endIterators });
    void hive.subscribe('dropped');
    await hive.subscribe('running').ready();
    await until(() => {
      collectGarbage();
      return !hive.subscribedTopics().includes('dropped');
    }, 'the topic to go');
    expect(hive.subscribedTopics()).toEqual(['running']);
  },
);
