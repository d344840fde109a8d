import Redis from 'ioredis';
import { afterAll, afterEach, beforeAll, describe, expect, test, vi } from 'vitest';
import { type RedisCluster, startCluster } from '../../../devkit/redis-cluster';
import { until } from '../../../devkit/until';
import { RedisHistory } from '../../../src/redis/history/history';
import { Subscriber } from '../../../src/redis/subscriber';
import { deferred, open, publishAll, range, take } from '../../support/messages';
import { owned } from '../faults/rig';
import { durable } from './fault-rig';

let cluster: RedisCluster;
let topics = 0;
beforeAll(async () => void (cluster = await startCluster()));
afterAll(() => cluster.stop());
afterEach(() => vi.restoreAllMocks());

const stored = (...payloads: unknown[]) => payloads.map((payload) => `${String(payload)} stored`);
const plain = (...payloads: unknown[]) => payloads.map((payload) => `${String(payload)} plain`);
const map = (payload, { cursor }) => (cursor ? stored(payload) : plain(payload))[0];

describe.each([false, true])('on a Cluster with sharded: %s', (sharded) => {
  /** An engine whose live messages the test can hold back, and then lose or deliver late, as the Cluster bus may. */
  function engineOnBus(policy = {}) {
    const topic = `topic${topics++}`;
    const { message } = Subscriber.prototype;
    let held: (() => void)[] | undefined;
    let resync: () => void;
    vi.spyOn(Subscriber.prototype, 'message').mockImplementation(function (this: Subscriber, ...args) {
      const deliver = () => message.apply(this, args);
      resync = () => this.possibleGap();
      if (held) held.push(deliver);
      else deliver();
    });
    const client = owned(new Redis.Cluster(cluster.seeds));
    const engine = durable({ publisher: client, sharded, heartbeat: 60_000, durable: policy });
    const { pubsub } = engine;
    const other = durable({ publisher: owned(new Redis.Cluster(cluster.seeds)), sharded }).pubsub;
    return {
      ...engine,
      topic,
      /** Sends a body with no marker. The sender is always the same node, so the bodies stay in order. */
      async sendBodies(...payloads: unknown[]) {
        for (const payload of payloads) {
          if (sharded) await client.spublish(topic, JSON.stringify(payload));
          else await cluster.nodes[0].call('PUBLISH', topic, JSON.stringify(payload));
        }
      },
      /** Stores a batch, and gives a function for each of its live messages, the marker first, that delivers it. */
      async storeHeld(...payloads: unknown[]) {
        const messages = (held = []);
        await publishAll(other, topic, payloads);
        await until(() => messages.length === payloads.length + 1, 'the batch');
        held = undefined;
        return messages as (() => void)[];
      },
      /** Stores batches, and waits until the bus has brought them, so that a later subscriber can't get them. */
      async storeEarlier(...batches: unknown[][]) {
        const witness = await open(pubsub, topic);
        for (const batch of batches) await publishAll(other, topic, batch);
        await take(witness, batches.flat().length);
        await witness.return();
      },
      hold: () => (held = []),
      release() {
        for (const deliver of held!) deliver();
        held = undefined;
      },
      subscribe: (options = {}) => open(pubsub, topic, { map, ...options }),
      /** Has the feed read its head again, on the connection that it has. */
      resync: () => resync(),
      async cutConnection() {
        const before = engine.events('recovered').length;
        await Promise.all(cluster.nodes.map((node) => node.call('CLIENT', 'KILL', 'TYPE', 'pubsub')));
        await until(() => engine.events('recovered').length > before, 'the recovery');
      },
      /** Proves that no earlier body is still to come, and that the topic is reported once. */
      async expectNoMore(iterator) {
        await this.sendBodies('end');
        expect(await take(iterator, 1)).toEqual(plain('end'));
        expect(engine.errors()).toMatchObject([{ message: expect.stringContaining("wasn't stored") }]);
      },
    };
  }

  test('a body that comes after its replay, and after newer messages, is neither repeated nor reported', async () => {
    const bus = engineOnBus();
    const iterator = await bus.subscribe();
    const [, ...bodies] = await bus.storeHeld(1, 2);
    bus.resync();
    expect(await take(iterator, 2)).toEqual(stored(1, 2));
    await bus.pubsub.publish(bus.topic, 3);
    expect(await take(iterator, 1)).toEqual(stored(3));
    for (const deliver of bodies) deliver();
    // The bodies are judged in order, so those two have been when this one's message has come.
    (await bus.storeHeld(4))[1]();
    expect(await take(iterator, 1)).toEqual(stored(4));
    expect(bus.errors()).toEqual([]);
    await bus.expectNoMore(iterator);
  });

  test('a body that comes after its message has left the history is not repeated', async () => {
    const bus = engineOnBus({ maxLength: 2 });
    const iterator = await bus.subscribe();
    const [, body] = await bus.storeHeld(1);
    bus.resync();
    expect(await take(iterator, 1)).toEqual(stored(1));
    await publishAll(bus.pubsub, bus.topic, [2, 3]);
    expect(await take(iterator, 2)).toEqual(stored(2, 3));
    body();
    await bus.expectNoMore(iterator);
  });

  test('bodies whose marker was lost arrive once, with their cursors, from any page of history', async () => {
    const bus = engineOnBus();
    const iterator = await bus.subscribe();
    const [, ...bodies] = await bus.storeHeld(...range(400));
    for (const deliver of bodies) deliver();
    expect(await take(iterator, 400)).toEqual(stored(...range(400)));
    await bus.expectNoMore(iterator);
  });

  test('the rest of a batch that has lost a body arrives once', async () => {
    const bus = engineOnBus();
    const iterator = await bus.subscribe();
    const [marker, first, , third] = await bus.storeHeld(1, 2, 3);
    for (const deliver of [marker, first, third]) deliver();
    expect(await take(iterator, 3)).toEqual(stored(1, 2, 3));
    await bus.expectNoMore(iterator);
  });

  test('a body that a later batch has overtaken arrives once, and an equal plain one does too', async () => {
    const bus = engineOnBus();
    const iterator = await bus.subscribe();
    const [, body] = await bus.storeHeld(1);
    await bus.pubsub.publish(bus.topic, 2);
    expect(await take(iterator, 2)).toEqual(stored(1, 2));
    await bus.sendBodies('early');
    expect(await take(iterator, 1)).toEqual(plain('early'));
    body();
    await bus.sendBodies(1, 2);
    expect(await take(iterator, 2)).toEqual(plain(1, 2));
    await bus.expectNoMore(iterator);
  });

  test('a plain message that overtakes an equal stored one is not lost', async () => {
    const bus = engineOnBus();
    const iterator = await bus.subscribe();
    const batch = await bus.storeHeld(1);
    await bus.sendBodies(1);
    expect(await take(iterator, 1)).toEqual(stored(1));
    for (const deliver of batch) deliver();
    expect(await take(iterator, 1)).toEqual(plain(1));
    await bus.expectNoMore(iterator);
  });

  test('a plain message is delivered if its equal came late but whole, or from before the subscription', async () => {
    const bus = engineOnBus();
    await bus.storeEarlier([0]);
    const iterator = await bus.subscribe();
    const batch = await bus.storeHeld(1);
    bus.resync();
    expect(await take(iterator, 1)).toEqual(stored(1));
    for (const deliver of batch) deliver();
    await bus.sendBodies(0, 1);
    expect(await take(iterator, 2)).toEqual(plain(0, 1));
    await bus.expectNoMore(iterator);
  });

  test('a subscriber that resumes does not get the rest of a batch from before its cursor again', async () => {
    const bus = engineOnBus();
    await bus.storeEarlier([0], [1, 2], [3]);
    const iterator = await bus.subscribe({ after: await bus.pubsub.position(bus.topic) });
    // A subscription can begin in the middle of only one batch, so the last of these is a plain message.
    await bus.sendBodies(1, 2, 0);
    expect(await take(iterator, 1)).toEqual(plain(0));
    await bus.expectNoMore(iterator);
  });

  test('a body that came whole on one connection, and comes alone on the next, is not repeated', async () => {
    const bus = engineOnBus();
    const iterator = await bus.subscribe();
    await publishAll(bus.pubsub, bus.topic, [1, 2]);
    expect(await take(iterator, 2)).toEqual(stored(1, 2));
    for (let count = 0; count < 2; count++) {
      await bus.cutConnection();
      await bus.sendBodies(2);
      await bus.expectNoMore(iterator);
    }
  });

  test('bodies that await the history when the connection is lost are delivered if plain, and not repeated', async () => {
    const bus = engineOnBus();
    const iterator = await bus.subscribe();
    const [, first] = await bus.storeHeld(1);
    await bus.pubsub.publish(bus.topic, 2);
    expect(await take(iterator, 2)).toEqual(stored(1, 2));
    const [, second] = await bus.storeHeld(3);
    await bus.pubsub.publish(bus.topic, 4);
    expect(await take(iterator, 2)).toEqual(stored(3, 4));
    const lastBatch = await bus.storeHeld(5);
    const held = bus.hold();
    await bus.sendBodies('waiting');
    await until(() => held.length > 0, 'the plain message');

    const answer = deferred();
    const { read } = RedisHistory.prototype;
    vi.spyOn(RedisHistory.prototype, 'read').mockImplementationOnce(function (this: RedisHistory, ...args) {
      return answer.promise.then(() => read.apply(this, args));
    });
    for (const deliver of [first, second, lastBatch[1]]) deliver();
    bus.release();
    await bus.cutConnection();
    // The new connection gets this batch whole, though the old one has had its body.
    for (const deliver of lastBatch) deliver();
    expect(await take(iterator, 1)).toEqual(stored(5));
    answer.resolve();
    await bus.sendBodies('later');
    expect(await take(iterator, 1)).toEqual(plain('waiting'));
    expect(await take(iterator, 1)).toEqual(plain('later'));
    await bus.expectNoMore(iterator);
  });

  test('a body that comes alone during a sync needs no history to be dropped', async () => {
    const bus = engineOnBus();
    const iterator = await bus.subscribe();
    const [marker, body] = await bus.storeHeld(1);
    for (const deliver of [marker, body]) deliver();
    const held = bus.hold();
    bus.resync();
    await until(() => held.length > 0, "the sync's marker");
    body();
    bus.release();
    await until(() => bus.events('recovered').length > 0, 'the recovery');
    expect(await take(iterator, 1)).toEqual(stored(1));
    await bus.expectNoMore(iterator);
  });
});
