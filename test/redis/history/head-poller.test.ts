import { expect, test } from 'vitest';
import { startRedis } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';
import { listen } from '../../support/messages';
import { addressOf, HEARTBEAT, started, watched } from '../faults/rig';

test('a last message that never arrived is found on a connection that stayed up', async () => {
  const options = { connection: addressOf(await started(startRedis())), durable: { topics: true } };
  const { pubsub, log } = watched({ ...options, heartbeat: HEARTBEAT });
  const listener = await listen(pubsub, 'order');
  await pubsub.publish('order', 'heard');
  await listener.got(1);

  // It writes the same history, but on channels that a classic subscriber doesn't hear.
  await watched({ ...options, sharded: true }).pubsub.publish('order', 'unheard');
  expect(await listener.got(2)).toEqual(['heard', 'unheard']);
  const recovered = await until(() => log.find(({ type }) => type === 'recovered'));
  expect(recovered).toEqual({ type: 'recovered', topics: ['order'], replayed: 1 });
  expect(log.filter(({ type }) => type === 'disconnected')).toEqual([]);
});
