// fixtures/revocations-1.json is what commit 656eb24 held in Redis after one call of `revoke`, and after a second.
// Every later version must open it, so it is never regenerated: a new format gets a file of its own.
import { expect, test } from 'vitest';
import { admitted, cutOff, expectAlive } from '../redis/faults/revocation-rig';
import { serverAndRelay, watched } from '../redis/faults/rig';
import { store } from '../support/snapshots';
import fixture from './fixtures/revocations-1.json';

const { prefix, keyPrefix, afterFirst, afterSecond } = fixture;

test('stored revocations of format 1 end the subscriptions that missed them, and no others', async () => {
  const { server, relay, relayed } = await serverAndRelay();
  const shift = Date.now() - 10_000 - Number(/\d{13}/.exec(JSON.stringify(afterFirst))![0]);
  await store(server, afterFirst, shift);
  const { pubsub } = watched({ connection: { ...relayed, keyPrefix }, prefix });
  const [earlier, ...revoked] = await Promise.all(
    ['user:earlier', 'user:ann', 'member:7:é'].map((tags) => admitted(pubsub, 'news', { tags })),
  );

  const comeBack = await cutOff({ pubsub }, relay);
  await store(server, afterSecond, shift);
  comeBack();
  expect(await Promise.all(revoked.map(({ ended }) => ended()))).toEqual(['REVOKED', 'REVOKED']);
  await expectAlive(pubsub, 'news', earlier);
});
