import { format } from 'node:util';
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { MemoryPubSub, RedisPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';

let warnings: string[];
beforeEach(() => {
  warnings = [];
  vi.spyOn(console, 'warn').mockImplementation((...args) => void warnings.push(format(...args)));
});
afterEach(() => void vi.restoreAllMocks());

const naming = (key: string, meant: string) => [expect.stringMatching(`"${key}".*"${meant}"`)];

test.each([
  ['fliter', 'filter'],
  ['filters', 'filter'],
  ['Filter', 'filter'],
  ['mpa', 'map'],
  ['max_queue', 'maxQueue'],
  ['intial', 'initial'],
  ['patern', 'pattern'],
])("an iterator's %s gets one warning that names %s", (key, meant) => {
  const pubsub = new MemoryPubSub();
  for (let count = 0; count < 3; count++) pubsub.asyncIterator('topic', { [key]: true });
  expect(warnings).toEqual(naming(key, meant));
});

test("a key of the caller's own gets none", () => {
  const own = { path: [], max: 1, tenant: 'a', channel: 'b', id: 7, ['k'.repeat(1_000_000)]: 0 };
  new MemoryPubSub(own as object).asyncIterator('topic', own);
  expect(warnings).toEqual([]);
});

function redis(options: object) {
  const client = { publish() {}, subscribe() {}, unsubscribe() {}, on() {}, quit() {} } as any;
  const pubsub = new RedisPubSub({ publisher: client, subscriber: { ...client }, ...options });
  onTestFinished(async () => {
    await pubsub.close();
  });
}

test.each([
  ['durabel', 'durable', (options) => new MemoryPubSub(options)],
  ['durabel', 'durable', redis],
  ['conection', 'connection', redis],
  ['serialiser', 'serializer', redis],
  ['maxLenght', 'maxLength', (options) => new MemoryPubSub({ durable: { topics: true, ...options } })],
  ['scpoe', 'scope', createSubscribe],
  ['afer', 'after', (options) => new MemoryPubSub().subscribe('topic', () => {}, options)],
])('%s gets one warning that names %s', (key, meant, use: (options: object) => unknown) => {
  use({ [key]: true });
  expect(warnings).toEqual(naming(key, meant));
});

test('a filter that subscribe would ignore gets a warning, unless an iterator brought it through a subclass', async () => {
  class Subclass extends MemoryPubSub {
    override subscribe(...args: [any, any, any?]) {
      return super.subscribe(...args);
    }
  }
  const options = { filter: () => false };
  await new Subclass().asyncIterator('topic', options).ready();
  expect(warnings).toEqual([]);
  await new MemoryPubSub().subscribe('topic', () => {}, options);
  expect(warnings).toEqual([expect.stringContaining('subscribe ignores the option "filter"')]);
});
