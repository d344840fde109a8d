import { describe, expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { expectFlow } from '../redis/faults/rig';
import { listen } from '../support/messages';
import {
  atQos,
  brokerAndRelay,
  clientOf,
  observedEngine,
  outcomeOf,
  PROTOCOLS,
  takeDown,
  topicsSentTo,
} from './fault-rig';

const listenersOf = (client) =>
  Object.fromEntries(client.eventNames().map((name) => [name, client.listenerCount(name)]));

describe.each(PROTOCOLS)('a supplied client on protocol %s', (_, version) => {
  async function shared() {
    const { relay } = await brokerAndRelay();
    const client = clientOf(relay, version).on('error', () => {});
    const reconnected = () => new Promise((resolve) => client.once('connect', resolve));
    await reconnected();
    const engine = (options = {}) => observedEngine({ client, keepClients: true, ...options });
    return { relay, client, reconnected, engine, sent: topicsSentTo(client) };
  }

  it('is left as its owner had it with keepClients, also after a reconnect', async () => {
    const { relay, client, reconnected, engine, sent } = await shared();
    await client.subscribeAsync(['owners', 'both']);
    const before = listenersOf(client);
    const { pubsub } = engine();
    await Promise.all([listen(pubsub, 'ours'), listen(pubsub, 'both')]);
    await pubsub.close();
    expect(listenersOf(client)).toEqual(before);
    async function expectOnlyOwners() {
      for (const topic of ['ours', 'both', 'owners']) await client.publishAsync(topic, '1');
      await until(() => sent.includes('owners'), "the owner's message");
      expect(sent.splice(0)).toEqual(['both', 'owners']);
    }
    await expectOnlyOwners();
    relay.cut();
    await reconnected();
    await expectOnlyOwners();
  });

  it.each([
    ['its owner', ({ client }) => client.subscribeAsync('t', { qos: 1 })],
    ['another engine', ({ engine }) => listen(engine(atQos(1)).pubsub, 't')],
  ])('keeps the QoS that %s has for the same filter', async (_who, subscribe) => {
    const rig = await shared();
    await subscribe(rig);
    await listen(rig.engine().pubsub, 't');
    const qos = new Promise((resolve) => rig.client.once('message', (_t, _b, packet) => resolve(packet.qos)));
    await rig.client.publishAsync('t', '1', { qos: 1 });
    expect(await qos).toBe(1);
  });

  it("goes on delivering when its owner subscribes to the engine's filter", async () => {
    const { client, engine } = await shared();
    const { pubsub, gapOn } = engine();
    const listener = await listen(pubsub, 't');
    await client.subscribeAsync('t');
    if (version === 5) await gapOn('t');
    await expectFlow(pubsub, 't', listener);
  });

  it("reports a gap and goes on when its owner unsubscribes from the engine's filter", async () => {
    const { client, engine } = await shared();
    await client.subscribeAsync('t');
    const { pubsub, gapOn } = engine();
    const listener = await listen(pubsub, 't');
    await client.unsubscribeAsync('t');
    await gapOn('t');
    await expectFlow(pubsub, 't', listener);
  });

  it('serves two engines, through a reconnect and after one has closed', async () => {
    const { relay, engine } = await shared();
    const [a, b] = [engine(atQos(1)), engine(atQos(1))];
    const [first, second] = await Promise.all([listen(a.pubsub, 't'), listen(b.pubsub, 't')]);
    relay.cut();
    await Promise.all([a.gapOn('t'), b.gapOn('t')]);
    await a.pubsub.publish('t', 1);
    expect(await first.got(1)).toEqual([1]);
    await a.pubsub.close();
    await b.pubsub.publish('t', 2);
    expect(await second.got(2)).toEqual([1, 2]);
    expect(b.gaps()).toEqual(['t']);
  });

  it.each([false, true])('gives CLOSED once its owner has called end(%s)', async (force) => {
    const { client, engine } = await shared();
    const { pubsub } = engine();
    await listen(pubsub, 'old');
    await client.endAsync(force);
    const work = [pubsub.publish('t', 1), listen(pubsub, 'new'), listen(pubsub, 'old')];
    expect(await Promise.all(work.map(outcomeOf))).toEqual(['CLOSED', 'CLOSED', 'CLOSED']);
    expect(pubsub.stats().connected).toBe(false);
  });

  it('gives CLOSED to waiting work if its owner ends it during an outage', async () => {
    const { relay, client, engine } = await shared();
    const { pubsub, connected } = engine({ ...atQos(1), publishTimeout: 60_000 });
    await connected();
    relay.vanish();
    const sent = pubsub.publish('t', 0);
    await until(() => Object.keys(client.outgoing).length === 1, 'the publish to go out');
    await takeDown(client, relay);
    const work = [sent, pubsub.publish('t', 1), listen(pubsub, 't')].map(outcomeOf);
    client.end(true);
    expect(await Promise.all(work)).toEqual(['PUBLISH_UNCONFIRMED', 'CLOSED', 'CLOSED']);
  });
});
