import { expect, onTestFinished, test } from 'vitest';
import { startMosquitto } from '../../devkit/mqtt-broker';
import { startRelay } from '../../devkit/relay';
import { MQTTPubSub } from '../../src/mqtt';

async function open(config: string[] = []) {
  const broker = await startMosquitto({ config });
  const relay = await startRelay(broker);
  const pubsub = new MQTTPubSub({ brokerUrl: `mqtt://${relay.host}:${relay.port}`, onEvent() {} });
  onTestFinished(async () => {
    await relay.stop();
    await Promise.all([pubsub.close(), broker.stop()]);
  });
  return { pubsub, relay };
}

test('an engine is well while it connects and once it has, until it is closed', async () => {
  const [connecting, connected] = [(await open()).pubsub.health(), (await open()).pubsub];
  await connected.publish('a', 1);
  expect([(await connecting).problems, (await connected.health()).problems]).toEqual([[], []]);
  await connected.close();
  expect(await connected.health()).toMatchObject({ problems: [{ code: 'CLOSED' }] });
});

test('a silent broker is a problem though the client is connected', async () => {
  const { pubsub, relay } = await open();
  await pubsub.publish('a', 1);
  relay.vanish();
  expect(await pubsub.health()).toMatchObject({ problems: [{ code: 'UNREACHABLE' }] });
});

test('refused credentials are named', async () => {
  const { pubsub } = await open(['allow_anonymous false']);
  expect(await pubsub.health()).toMatchObject({ problems: [{ code: 'AUTH_FAILED' }] });
});
