import { once } from 'node:events';
import { expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { listen, nextTurn } from '../support/messages';
import { clientHelpers } from './client-support';
import type { Rig } from './harness';

const EVENTS = [
  'message',
  'messageBuffer',
  'pmessage',
  'pmessageBuffer',
  'error',
  'ready',
  'connect',
  'close',
  'end',
];

/** What an engine promises about supplied clients of ioredis. */
export function ioredisClients(rig: Rig) {
  const { pair, expectDelivery } = clientHelpers(rig);
  const ready = (...all) => until(() => all.every(({ status }) => status === 'ready'), 'the clients');
  const ended = (...all) => until(() => all.every(({ status }) => status === 'end'), 'the clients to end');

  it('hands back the clients that it was given, and quits them at close()', async () => {
    const { publisher, subscriber } = pair();
    const pubsub = rig.engine({ publisher, subscriber });
    expect(pubsub.getPublisher()).toBe(publisher);
    expect(pubsub.getSubscriber()).toBe(subscriber);
    await expectDelivery(pubsub);
    await pubsub.close();
    await ended(publisher, subscriber);
  });

  it.each<[string, object, (client) => unknown]>([
    ['is lazy', { lazyConnect: true }, () => {}],
    ['is connecting', {}, () => {}],
    ['is connected but not ready', {}, (client) => new Promise((resolve) => client.once('connect', resolve))],
    ['is ready', {}, ready],
    ['has no offline queue', { enableOfflineQueue: false }, () => {}],
  ])('delivers when given a client that %s', async (_, options, reach) => {
    const supplied = pair(options);
    await reach(supplied.subscriber);
    await expectDelivery(rig.engine(supplied));
  });

  it.each([[['publisher']], [['subscriber']], [['publisher', 'subscriber']]])(
    'works with one client as %j',
    async (roles) => {
      const client = rig.client();
      const pubsub = rig.engine(Object.fromEntries(roles.map((role) => [role, client])));
      expect(roles[0] === 'publisher' ? pubsub.getPublisher() : pubsub.getSubscriber()).toBe(client);
      await expectDelivery(pubsub);
      expect(await pubsub.getPublisher().get('absent')).toBeNull();
      expect(await pubsub.close()).toEqual(['OK', 'OK']);
      await ended(pubsub.getPublisher(), pubsub.getSubscriber());
    },
  );

  it('leaves clients open and clean with keepClients', async () => {
    const supplied = pair();
    const all = Object.values(supplied);
    await ready(...all);
    await nextTurn();
    const listeners = () => all.map((client) => EVENTS.map((name) => client.listenerCount(name)));
    const before = listeners();

    const pubsub = rig.engine({ ...supplied, keepClients: true });
    await expectDelivery(pubsub);
    if (rig.can.wildcard) await listen(pubsub, rig.pattern('room'), { pattern: true });
    expect(await pubsub.close()).toEqual(['OK', 'OK']);
    expect(listeners()).toEqual(before);
    await rig.untilSubscribed(0);
    for (const client of all) expect(await client.get('absent')).toBeNull();
    await expectDelivery(rig.engine(supplied));
  });

  it('quits the duplicate that it made, even with keepClients', async () => {
    const publisher = rig.client();
    const pubsub = rig.engine({ publisher, keepClients: true });
    await expectDelivery(pubsub);
    await pubsub.close();
    await rig.untilSubscribed(0);
    expect(await publisher.get('absent')).toBeNull();
  });

  it('closes after the owner has disconnected the clients', async () => {
    const supplied = pair();
    const pubsub = rig.engine(supplied);
    await expectDelivery(pubsub);
    // This goes by the event, because a Cluster's status goes back from 'end' to 'close' as its last socket closes.
    await Promise.all(
      Object.values(supplied).map((client) => {
        const sockets = (client.nodes?.('all') ?? []).map((node) => once(node, 'end'));
        client.disconnect();
        return Promise.all([once(client, 'end'), ...sockets]);
      }),
    );
    await expect(pubsub.publish(rig.topic(), 1)).rejects.toMatchObject({ code: 'CLOSED' });
    expect(pubsub.stats().connected).toBe(false);
    expect(await pubsub.close()).toEqual(['OK', 'OK']);
  });
}
