import { expect, it, onTestFinished } from 'vitest';
import { reservePort } from '../../devkit/ports';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { serverAndRelay, watched } from '../redis/faults/rig';
import { deliver } from '../support/messages';
import { connect, join, listen, schemaOf } from './rig';

const guard = ({ connectionParams }) => ({ tags: connectionParams.user });

/** A server behind a relay, with two subscribers, and another engine. `local` may supply the events instead. */
async function start(local?: MemoryPubSub) {
  const { relay, direct, relayed } = await serverAndRelay();
  const durable = { topics: true };
  const [here, other] = [watched({ connection: relayed, durable }), watched({ connection: direct, durable })];
  let confirmed = 0;
  const schema = schemaOf(() =>
    (local ?? here.pubsub).asyncIterator('tick', { initial: () => (confirmed++, []) }),
  );
  const subscribe = createSubscribe({ scope: () => 'all' });
  const { url } = await listen({ schema, subscribe, pubsub: here.pubsub, guard });
  const [ada, grace] = [await join(url, { user: 'ada' }), await join(url, { user: 'grace' })];
  for (const client of [ada, grace]) client.subscribe('a');
  await until(() => confirmed === 2);
  await (local ?? other.pubsub).publish('tick', { n: 0 });
  await until(() => ada.ticks().length + grace.ticks().length === 2);

  return {
    ada,
    grace,
    other: other.pubsub,
    async cutOff() {
      relay.retarget({ host: '127.0.0.1', port: await closedPort() });
      relay.cut();
      await here.disconnected();
      return () => relay.retarget(direct);
    },
    async expectOnlyGraceToGoOn() {
      expect(await ada.closed).toEqual([4403, 'REVOKED']);
      await until(() => grace.ticks().length === 2);
      expect([ada.ticks(), grace.ticks()]).toEqual([[0], [0, 1]]);
    },
  };
}

async function closedPort() {
  const { port, release } = await reservePort();
  onTestFinished(release);
  return port;
}

it('closes a socket that another engine revokes, before any later event', async () => {
  const { other, expectOnlyGraceToGoOn } = await start();
  await other.revoke('ada');
  await other.publish('tick', { n: 1 });
  await expectOnlyGraceToGoOn();
});

it('closes a socket that was revoked while its server was cut off, before the replay', async () => {
  const { other, cutOff, expectOnlyGraceToGoOn } = await start();
  const heal = await cutOff();
  await other.revoke('ada');
  await other.publish('tick', { n: 1 });
  heal();
  await expectOnlyGraceToGoOn();
});

it('holds the events of any other source while its server is cut off', async () => {
  const local = new MemoryPubSub();
  const { ada, grace, other, cutOff, expectOnlyGraceToGoOn } = await start(local);
  const heal = await cutOff();
  await other.revoke('ada');
  await deliver(local, 'tick', [{ n: 1 }]);
  await Promise.all([ada.sync(), grace.sync()]);
  expect(grace.ticks()).toEqual([0]);
  heal();
  await expectOnlyGraceToGoOn();
});

it('asks the client to try again if Redis refuses to tell of revocations', async () => {
  const { direct, server } = await serverAndRelay();
  await server.call('ACL', 'SETUSER', 'default', 'resetchannels');
  const { url } = await listen({ pubsub: watched({ connection: direct }).pubsub, guard });
  const client = await connect(url);
  client.send({ type: 'connection_init', payload: { user: 'ada' } });
  expect(await client.closed).toEqual([1013, 'Try again later']);
  expect(client.frames).toEqual([]);
});
