import { expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { listen } from '../support/messages';
import { clientHelpers } from './client-support';
import type { Rig } from './harness';

/** What an engine promises about supplied clients of node-redis. */
export function nodeRedisClients(rig: Rig) {
  const { pair, expectDelivery } = clientHelpers(rig);
  const connectAll = (clients: object) =>
    Promise.all(Object.values(clients).map((client) => client.connect()));

  it('hands back the clients that it was given, and closes them at close()', async () => {
    const { publisher, subscriber } = pair();
    await connectAll([publisher, subscriber]);
    const pubsub = rig.engine({ publisher, subscriber });
    expect(pubsub.getPublisher()).toBe(publisher);
    expect(pubsub.getSubscriber()).toBe(subscriber);
    await until(() => pubsub.stats().connected, 'the engine to connect before it is used');
    await expectDelivery(pubsub);
    const lastCommand = publisher.get('absent');
    expect(await pubsub.close()).toEqual(['OK', 'OK']);
    expect(await lastCommand).toBeNull();
    expect([publisher.isOpen, subscriber.isOpen]).toEqual([false, false]);
  });

  it('leaves connecting a client to the application, before or after the first message', async () => {
    const supplied = pair();
    const pubsub = rig.engine(supplied);
    const connecting = supplied.publisher.connect();
    await expectDelivery(pubsub);
    expect(supplied.subscriber.isOpen).toBe(false);
    await Promise.all([connecting, supplied.subscriber.connect()]);
    await expectDelivery(pubsub);
  });

  it.each([[['publisher']], [['subscriber']], [['publisher', 'subscriber']]])(
    'works with one client as %j, which stays free for commands',
    async (roles) => {
      const client = await rig.client().connect();
      const pubsub = rig.engine(Object.fromEntries(roles.map((role) => [role, client])));
      await expectDelivery(pubsub);
      expect(pubsub.getPublisher()).toBe(client);
      expect(pubsub.getSubscriber()).toBe(client);
      expect(await client.get('absent')).toBeNull();
    },
  );

  it('works with a view that has its own type mapping and command options', async () => {
    const view = rig.client().withTypeMapping({ 36: Buffer, 58: String }).withCommandOptions({ asap: true });
    const pubsub = rig.engine({ publisher: view, durable: { topics: () => true } });
    const listener = await listen(pubsub, rig.topic());
    await Promise.all([1, 2, 3].map((n) => pubsub.publish(rig.topic(), { n })));
    expect(await listener.got(3)).toEqual([{ n: 1 }, { n: 2 }, { n: 3 }]);
  });

  it('leaves clients open and clean with keepClients', async () => {
    const supplied = pair();
    const all = Object.values(supplied);
    await connectAll(all);
    const names = ['error', 'connect', 'ready', 'end', 'disconnect', 'topology-change'];
    const listeners = () => all.map((client) => names.map((name) => client.listenerCount(name)));
    const before = listeners();

    const pubsub = rig.engine({ ...supplied, keepClients: true });
    await expectDelivery(pubsub);
    expect(await pubsub.close()).toEqual(['OK', 'OK']);
    expect(listeners()).toEqual(before);
    await rig.untilSubscribed(0);
    for (const client of all) expect(await client.get('absent')).toBeNull();
    await expectDelivery(rig.engine(supplied));
  });

  it('ends when the owner closes the client, and works again when the owner connects it', async () => {
    const publisher = await rig.client().connect();
    const pubsub = rig.engine({ publisher });
    await expectDelivery(pubsub);
    await until(() => pubsub.stats().connected);
    await publisher.destroy();
    await until(() => !pubsub.stats().connected && pubsub.stats().subscriptions === 0, 'the engine to end');
    await expect(pubsub.publish(rig.topic(), 1)).rejects.toMatchObject({ code: 'CLOSED' });
    await publisher.connect();
    await until(() => pubsub.stats().connected, 'the engine to connect');
    await expectDelivery(pubsub);
  });

  it("survives a client's error event", async () => {
    const publisher = rig.client();
    const pubsub = rig.engine({ publisher });
    publisher.emit('error', new Error('lost'));
    await expectDelivery(pubsub);
  });

  it('calls connectionListener when it connects', async () => {
    const calls: unknown[][] = [];
    await expectDelivery(
      rig.engine({ publisher: rig.client(), connectionListener: (...args) => calls.push(args) }),
    );
    expect(calls.length).toBeGreaterThan(0);
    expect(calls.flat()).toEqual([]);
  });
}
