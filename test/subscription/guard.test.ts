import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { MemoryPubSub } from '../../src';
import { INTERNALS } from '../../src/engine';
import { decodeTagMessage, encodeTagMessage } from '../../src/tags/tag-message';
import { codeOf } from '../contract/durable-support';
import { guarded } from '../contract/guard';
import { DONE, isPending, range, take } from '../support/messages';

const DAY = 86_400_000;

function engine() {
  const pubsub = new MemoryPubSub({ onEvent() {} });
  onTestFinished(() => pubsub.close().then(() => {}));
  return pubsub as any;
}

afterEach(() => void vi.useRealTimers());

test.each([[['Date']], [[]]])(
  'a time 30 days ahead works, with the timers and %j faked',
  async (more: any) => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', ...more] });
    const iterator = await guarded(engine(), 'news', { expiresAt: new Date(Date.now() + 30 * DAY) });
    const ended = codeOf(iterator.next());
    vi.advanceTimersByTime(30 * DAY - 1000);
    expect(await isPending(ended)).toBe(true);
    vi.advanceTimersByTime(1000);
    expect(await ended).toBe('EXPIRED');
    expect(vi.getTimerCount()).toBe(0);
  },
);

test('an expiry is noticed within a minute of the clock jumping past it', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
  const ended = codeOf((await guarded(engine(), 'news', { expiresAt: Date.now() + DAY })).next());
  vi.setSystemTime(Date.now() + 2 * DAY);
  vi.advanceTimersByTime(60_000);
  expect(await ended).toBe('EXPIRED');
});

test('however subscriptions end, no timer, tag or route is left', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const pubsub = engine();
  const controller = new AbortController();
  const guardOf = (n: number) => ({ tags: ['all', `user:${n}`], expiresAt: Date.now() + DAY * (n + 1) });
  const [returned] = await Promise.all(
    range(3).map((n) => guarded(pubsub, 'news', guardOf(n), n === 1 ? { signal: controller.signal } : {})),
  );
  await codeOf(guarded(pubsub, 'news', { ...guardOf(3), check: () => false }));
  pubsub.asyncIterator('never read').guard(guardOf(4));
  expect(vi.getTimerCount()).toBe(3);
  await returned.return();
  controller.abort();
  await pubsub.revoke('user:2');
  const { guards, hub } = pubsub[INTERNALS];
  expect([vi.getTimerCount(), guards.byTag.size, guards.guards.size, hub.topics.size]).toEqual([0, 0, 0, 0]);
  expect(hub.application.barriers.size).toBe(0);
});

test('an event that is published right after the first next() is not missed', async () => {
  const pubsub = engine();
  const iterator = pubsub.asyncIterator('news').guard({ tags: 'a', check: async () => true });
  const first = take(iterator, 1);
  await pubsub.publish('news', 1);
  expect(await first).toEqual([1]);
});

test.each([
  [undefined, 'A guard must be an object'],
  [['user:1'], 'A guard must be an object, but got an array'],
  [Promise.resolve({}), 'but got a promise'],
  [{ tag: 'a' }, 'takes tags, check, recheckEvery and expiresAt, but got "tag"'],
  [{}, 'needs a tag, a check or expiresAt'],
  [{ tags: [] }, 'needs a tag, a check or expiresAt'],
  [{ tags: undefined, check: () => true }, 'A tag must be a string, but got undefined'],
  [{ tags: 'a', check: undefined }, "A guard's check must be a function, but got undefined"],
  [{ tags: 'a', check: null }, "A guard's check must be a function, but got null"],
  [{ tags: 'a', expiresAt: undefined }, 'or Infinity for never, but got undefined'],
  [{ tags: 'a', expiresAt: null }, 'or Infinity for never, but got null'],
  [{ tags: 'a', recheckEvery: 1000 }, 'recheckEvery needs a check'],
  [{ check: () => true, recheckEvery: 0 }, 'recheckEvery must be Infinity or a number'],
  [{ check: () => true, recheckEvery: undefined }, 'recheckEvery must be Infinity or a number'],
  [{ tags: ['a', undefined] }, 'A tag must be a string, but got undefined'],
  [{ tags: new Set(['a']) }, 'A tag must be a string, but got an object'],
  [{ tags: 'x'.repeat(1025) }, 'A tag may have 1024 bytes'],
  [{ tags: range(10_001) }, 'There may be 10000 tags'],
  [{ check: true }, "A guard's check must be a function"],
  [{ expiresAt: 1_800_000_000 }, 'looks like seconds'],
  [{ expiresAt: '2030-01-01' }, 'expiresAt must be a valid Date or milliseconds'],
  [{ expiresAt: new Date(NaN) }, 'expiresAt must be a valid Date or milliseconds'],
])('guard(%o) is a TypeError', (options, text) => {
  const misuse = () => engine().asyncIterator('news').guard(options);
  expect(misuse).toThrow(TypeError);
  expect(misuse).toThrow(text);
});

test('revoke rejects a missing tag, and accepts an empty list', async () => {
  await expect(engine().revoke(undefined)).rejects.toThrow('A tag must be a string');
  await expect(engine().revoke([])).resolves.toBeUndefined();
});

test.each([
  ['guard', { tags: 'a' }],
  ['throttle', 10],
])('%s returns the iterator, and can be called only once and before the start', async (method, argument) => {
  const pubsub = engine();
  const iterator = pubsub.asyncIterator('news');
  expect(iterator[method](argument)).toBe(iterator);
  expect(() => iterator[method](argument)).toThrow('only once');
  const started = pubsub.asyncIterator('news');
  void started.next();
  expect(() => started[method](argument)).toThrow(
    new TypeError(`${method} must be called before the first next() or ready()`),
  );
  const aborted = pubsub.asyncIterator('news', { signal: AbortSignal.abort() });
  expect(await aborted[method](argument).next()).toEqual(DONE);
});

test('a revocation of format 1 is read and written as it was released', () => {
  const fixture = '{"v":1,"from":"c2VydmVy","tags":["user:1","member:7:1"]}';
  const revocation = { from: 'c2VydmVy', tags: ['user:1', 'member:7:1'] };
  expect([decodeTagMessage(fixture), encodeTagMessage(revocation)]).toEqual([revocation, fixture]);
  for (const text of ['', 'null', fixture.replace('1', '2'), fixture.replace('"user:1"', '1')])
    expect(decodeTagMessage(text)).toBeUndefined();
});
