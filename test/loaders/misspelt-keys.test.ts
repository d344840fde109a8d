import RedisMock from 'ioredis-mock';
import { expect, it, onTestFinished, vi } from 'vitest';
import { byArguments, createLoaders } from '../../src/loaders';
import { rig } from './cache-rig';

const batch = (keys) => keys;
const cacheWith = (options = {}) => rig(new RedisMock(), options).cache;

it.each([
  ['createLoaders', 'scpoe', 'scope', (options) => createLoaders({}, options)],
  ['byArguments', 'maxBatchsize', 'maxBatchSize', (options) => byArguments(batch, options)],
  ['redisCache', 'tgas', 'tags', cacheWith],
  ['wrap', 'scpoe', 'scope', (options) => cacheWith().wrap(batch, options)],
  ['set', 'Scope', 'scope', (options) => cacheWith().set(1, 1, options)],
  ['delete', 'scopes', 'scope', (options) => cacheWith().delete(1, options)],
])('%s warns once of %s', async (_, key, meant, use) => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  await use({ [key]: 1, unrelated: 1 });
  await use({ [key]: 1 });
  expect(warn.mock.calls.map((call) => call.join(' '))).toEqual([
    expect.stringMatching(new RegExp(`"${key}".*"${meant}"`)),
  ]);
});
