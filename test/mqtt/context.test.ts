import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, it } from 'vitest';
import { startAedes } from '../../devkit/mqtt-broker';
import { until } from '../../devkit/until';
import { INTERNALS } from '../../src/engine';
import { started } from '../redis/faults/rig';
import { listen } from '../support/messages';
import { clientOf, minimalWrapper, observedEngine, urlOf } from './fault-rig';

const tenant = new AsyncLocalStorage<string>();

it.each([
  ['its own client', (broker) => ({ brokerUrl: urlOf(broker) })],
  ['a supplied client', (broker) => ({ client: clientOf(broker, 4) })],
  ['a wrapper', (broker) => ({ client: minimalWrapper(clientOf(broker, 4)) })],
])("each callback runs in its caller's context or in none, with %s", async (_, connection) => {
  const broker = await started(startAedes());
  const seen = new Set<string>();
  const note = (what: string) => void seen.add(`${what}: ${tenant.getStore()}`);
  const { pubsub } = tenant.run('maker', () =>
    observedEngine({
      ...connection(broker),
      publishOptions: async (topic) => note(`publishOptions ${topic}`),
      subscribeOptions: async (topic) => {
        note(`subscribeOptions ${topic}`);
        if (topic === 'c') throw new Error('no');
      },
      onMQTTSubscribe: (_id, [{ topic }]) => note(`onMQTTSubscribe ${topic}`),
      connectionListener: () => note('connectionListener'),
      onEvent: () => note('onEvent'),
    }),
  );
  await Promise.allSettled(['a', 'b', 'c'].map((name) => tenant.run(name, () => listen(pubsub, name))));
  await Promise.all(['a', 'b'].map((name) => tenant.run(name, () => pubsub.publish(name, 1))));
  expect([...seen].toSorted()).toEqual([
    'connectionListener: undefined',
    'onEvent: undefined',
    'onMQTTSubscribe a: a',
    'onMQTTSubscribe b: b',
    'publishOptions a: a',
    'publishOptions b: b',
    'subscribeOptions a: a',
    'subscribeOptions b: b',
    'subscribeOptions c: c',
  ]);
});

it("the engine's own socket holds no request's context, before or after a reconnect", async () => {
  const stores: unknown[] = [];
  const broker = await started(startAedes());
  const { pubsub, gapOn } = tenant.run('maker', () => observedEngine({ brokerUrl: urlOf(broker) }));
  const { api } = (pubsub[INTERNALS].hub.transport as any).session.client;
  for (const event of ['connect', 'packetreceive', 'reconnect'])
    api.on(event, () => stores.push(tenant.getStore()));
  await tenant.run('a', () => listen(pubsub, 't'));
  await broker.kill().then(() => broker.start());
  await gapOn('t');
  await until(() => stores.length >= 7, 'two connections');
  expect(new Set(stores)).toEqual(new Set([undefined]));
});
