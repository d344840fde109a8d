import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { nextTurn, range } from '../support/messages';
import { importSample } from '../support/samples';

const recipe = (heading: string, declared: Record<string, unknown>) =>
  importSample('docs/loaders.md', heading, declared);

const namesFinder = () => vi.fn(async (ids: readonly number[]) => ids.map((id) => `user ${id}`));

function useFakeTimers() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
}

test('all settings of a request come from one fetch, and the next request fetches again', async () => {
  const stored = { theme: 'dark', locale: 'en', zone: 'UTC' };
  const fetchSettings = vi.fn(async () => new Map(Object.entries(stored)));
  const { loaders } = await recipe('Load once, however many ask', { fetchSettings });
  const { setting } = loaders.forRequest({});

  expect(await Promise.all(['theme', 'locale', 'other'].map(setting))).toEqual(['dark', 'en', undefined]);
  await nextTurn();
  expect(await setting('zone')).toBe('UTC');
  expect(fetchSettings).toHaveBeenCalledTimes(1);
  stored.theme = 'light';
  expect(await loaders.forRequest({}).setting('theme')).toBe('light');
});

test('an in-process cache serves later requests until its lifetime is over', async () => {
  let rate = 1;
  const findRates = async (currencies: string[]) => currencies.map(() => rate);
  const { loaders } = await recipe('An in-process cache with a lifetime', { findRates });
  let now = 1000;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  onTestFinished(() => clock.mockRestore());
  useFakeTimers();
  async function loadAfter(ms: number) {
    now += ms;
    await vi.advanceTimersByTimeAsync(ms);
    return loaders.forRequest({}).rate.load('EUR');
  }

  expect(await loadAfter(0)).toBe(1);
  rate = 2;
  expect(await loadAfter(59_000)).toBe(1);
  expect(await loadAfter(2000)).toBe(2);
});

test("an in-process cache keeps a key's error, but not a batch that rejected", async () => {
  const findRates = vi
    .fn()
    .mockRejectedValueOnce(new Error('down'))
    .mockResolvedValueOnce([new Error('unknown')]);
  const { loaders } = await recipe('An in-process cache with a lifetime', { findRates });
  for (const message of ['down', 'unknown', 'unknown']) {
    await expect(loaders.forRequest({}).rate.load('EUR')).rejects.toThrow(message);
  }
  expect(findRates).toHaveBeenCalledTimes(2);
});

test('a batch window gathers the loads of several ticks', async () => {
  const findNames = namesFinder();
  const { loaders } = await recipe('A batch window', { findNames });
  useFakeTimers();
  const { name } = loaders.forRequest({});
  const loads: Promise<string>[] = [];
  for (const id of [1, 2, 3]) {
    loads.push(name.load(id));
    await vi.advanceTimersByTimeAsync(6);
  }
  await vi.advanceTimersByTimeAsync(10);

  expect(await Promise.all(loads)).toEqual(['user 1', 'user 2', 'user 3']);
  expect(findNames.mock.calls).toEqual([[[1, 2]], [[3]]]);
});

test('a batch that fails is retried whole, after a pause', async () => {
  const fetchPrices = vi.fn().mockRejectedValueOnce(new Error('down')).mockResolvedValueOnce([10, 20]);
  const { loaders } = await recipe('Retry, timeout and fallback', { fetchPrices });
  useFakeTimers();
  const prices = loaders.forRequest({}).price.loadMany([1, 2]);
  await nextTurn();
  expect(fetchPrices).toHaveBeenCalledTimes(1);
  await vi.runAllTimersAsync();

  expect(await prices).toEqual([10, 20]);
  expect(fetchPrices.mock.calls.map(([ids]) => ids)).toEqual([
    [1, 2],
    [1, 2],
  ]);
});

test('a batch that hangs is aborted after a second, and falls back to null after three attempts', async () => {
  const signals: AbortSignal[] = [];
  const fetchPrices = (_: number[], signal: AbortSignal) => new Promise(() => signals.push(signal));
  const { loaders } = await recipe('Retry, timeout and fallback', { fetchPrices });
  useFakeTimers();
  const prices = loaders.forRequest({}).price.loadMany([1, 2]);
  await nextTurn();
  await vi.advanceTimersByTimeAsync(999);
  expect(signals[0].aborted).toBe(false);
  await vi.advanceTimersByTimeAsync(1);
  expect(signals[0].aborted).toBe(true);
  await vi.runAllTimersAsync();

  expect(await prices).toEqual([null, null]);
  expect(signals.map(({ aborted }) => aborted)).toEqual([true, true, true]);
});

test('each HTTP request has one set of its own', async () => {
  const findNames = namesFinder();
  const { loaders } = await recipe('A batch window', { findNames });
  const server = createServer((request, response) => {
    const nameOf = (id: number) => loaders.forRequest(request).name.load(id);
    void Promise.all([1, 2, 1].map(nameOf)).then((names) => response.end(names.join()));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());

  for (const _ of range(2)) {
    const response = await fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}`);
    expect(await response.text()).toBe('user 1,user 2,user 1');
  }
  expect(findNames.mock.calls).toEqual([[[1, 2]], [[1, 2]]]);
});
