import { expect, test } from 'vitest';
import { until } from '../../../devkit/until';
import { isPending, listen, open, take } from '../../support/messages';
import { serverAndRelay, watched } from './rig';

test.each([
  ['with room for all', {}, ['load 1', 'load 2', 1, 'load 3', 2, 'load 4']],
  ['behind an async filter', { filter: async () => true }, ['load 1', 'load 2', 1, 'load 3', 2, 'load 4']],
  ['that keeps only the latest', { maxQueue: 1, overflow: 'drop-oldest' }, ['load 1', 'load 2']],
])("onGap: 'initial' ends on a reload that is newer than the last gap, %s", async (_, options, expected) => {
  const { server, relayed } = await serverAndRelay();
  const { pubsub, events } = watched({ connection: relayed });
  const witness = await listen(pubsub, 'topic');
  let loads = 0;
  const iterator = await open(pubsub, 'topic', {
    ...options,
    onGap: 'initial',
    initial: () => [`load ${++loads}`],
  });
  const gaps = () => events('gap').length;
  async function causeGap() {
    const before = gaps();
    await server.call('CLIENT', 'KILL', 'TYPE', 'pubsub');
    await until(() => gaps() > before);
  }

  for (const message of [1, 2]) {
    await causeGap();
    await pubsub.publish('topic', message);
    await witness.got(message);
  }
  // Two gaps with no message between them need one reload.
  await causeGap();
  await causeGap();
  expect(await take(iterator, expected.length)).toEqual(expected);
  expect(await isPending(iterator.next())).toBe(true);
});
