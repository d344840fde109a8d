import { expect, onTestFinished, test, vi } from 'vitest';
import { MemoryPubSub } from '../../src';
import { listen } from './rig';

test.each([
  ['gaurd', 'guard', (options) => listen(options)],
  ['resum', 'resume', (options) => listen(options)],
  ['maxSubscription', 'maxSubscriptions', (options) => listen(options)],
  ['endIterator', 'endIterators', (options) => new MemoryPubSub().close(options)],
  ['guard', '.guard(', (options) => new MemoryPubSub().asyncIterator('news', options)],
])('the option %s has no effect, and gets a warning that names %s', async (key, meant, use) => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  await use({ [key]: true });
  expect(warn.mock.calls).toEqual([[expect.any(String), expect.stringContaining(meant)]]);
});
