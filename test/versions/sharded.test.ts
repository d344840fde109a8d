import { expect, test } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { addressOf, CLIENTS, expectFlow, expectHidden, started, watched } from '../redis/faults/rig';
import { listen, rejection } from '../support/messages';
import { binaryOf } from './servers';

test('Redis 6.2 refuses sharded channels with the reason, and carries classic ones', async () => {
  const server = await started(startRedis({ binary: await binaryOf('redis-6.2') }));
  for (const [, clients] of CLIENTS) {
    const { pubsub, log } = watched({ ...clients(addressOf(server)), sharded: true });
    const refusals = await Promise.all([listen(pubsub, 'a'), pubsub.publish('a', 'private')].map(rejection));
    expect(refusals.map(({ code }) => code)).toEqual(['SUBSCRIBE_REFUSED', 'PUBLISH_REFUSED']);
    for (const { message } of refusals) expect(message).toContain('Redis 7');
    expectHidden('private', log);

    const classic = watched(clients(addressOf(server))).pubsub;
    await expectFlow(classic, 'a', await listen(classic, 'a'));
  }
});
