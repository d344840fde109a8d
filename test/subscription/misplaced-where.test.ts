import { expect, onTestFinished, test, vi } from 'vitest';
import { MemoryPubSub, where } from '../../src';
import { deliver, isPending, open } from '../support/messages';

const mine = where({ tenant: 'a' });

test.each([
  ['in place of the options', mine],
  ['under the key where', { where: mine }],
])('a result of where %s is refused', async (_, options: any) => {
  const pubsub = new MemoryPubSub({ onEvent() {} });
  expect(() => pubsub.asyncIterator('news', options)).toThrow(/where as the option "filter"/);
  await expect(pubsub.subscribe('news', () => {}, options)).rejects.toThrow(/takes no filter/);
});

test('a plain object under the key where gets one warning, unless a triggerTransform may read it', () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const options: any = { where: { tenant: 'a' } };
  const [plain, transforming] = [new MemoryPubSub(), new MemoryPubSub({ triggerTransform: String })];
  for (const pubsub of [transforming, plain, plain]) pubsub.asyncIterator('news', options);
  expect(warn.mock.calls).toEqual([[expect.any(String), expect.stringContaining('filter: where(')]]);
});

test.each([
  ['returns', () => mine],
  ['resolves', async () => mine],
])('a filter that %s a result of where passes nothing, and is reported', async (_, filter) => {
  const errors: Error[] = [];
  const pubsub = new MemoryPubSub({ onEvent: (event) => event.type === 'error' && errors.push(event.error) });
  const iterator = await open(pubsub, 'news', { filter });
  await deliver(pubsub, 'news', [{ tenant: 'b' }]);
  expect(await isPending(iterator.next())).toBe(true);
  expect(errors).toMatchObject([{ name: 'TypeError', message: expect.stringContaining('result of where') }]);
});
