import Redis from 'ioredis';
import { createClient, createCluster } from 'redis';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { RedisPubSub } from '../../src';
import { useHarness } from '../contract/harness';
import { ioredis5, ioredis5Cluster, ioredis6 } from '../contract/harnesses';
import { listen } from '../support/messages';

describe('node-redis', () => {
  let server: RedisServer;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server?.stop());

  describe.each([
    ['client', (url) => createClient({ url })],
    ['cluster', (url) => createCluster({ rootNodes: [{ url }] })],
  ])('%s', (_, create) => {
    test.each(['publisher', 'subscriber'])('is refused as %s, with the clients that work', (role) => {
      const wrong = create(server.url);
      const right = new Redis(server.url, { lazyConnect: true });
      for (const others of [{}, { publisher: right, subscriber: right }]) {
        const construct = () => new RedisPubSub({ ...others, [role]: wrong });
        expect(construct).toThrow(TypeError);
        expect(construct).toThrow(new RegExp(`${role}.*ioredis.*iovalkey`));
      }
      expect([wrong.isOpen, right.status]).toEqual([false, 'wait']);
    });
  });
});

describe.each([ioredis5, ioredis6, ioredis5Cluster])('two engines with one subscriber: $name', (harness) => {
  const rig = useHarness(harness);

  function twoEngines() {
    const options = { publisher: rig.client(), subscriber: rig.client(), keepClients: true };
    return [rig.engine(options), rig.engine(options)];
  }

  describe.each([
    ['the first', (engines) => engines],
    ['the second', (engines) => engines.toReversed()],
  ])('when %s', (_, order) => {
    test.each([
      ['unsubscribes', (pubsub, ids) => ids.forEach((id) => pubsub.unsubscribe(id))],
      ['closes', (pubsub) => pubsub.close()],
    ])('%s, the other hears on', async (_, leave) => {
      const [leaving, staying] = order(twoEngines());
      const topic = rig.topic('room/1');
      const both = (pubsub) =>
        Promise.all([listen(pubsub, topic), listen(pubsub, rig.pattern('room'), { pattern: true })]);
      const [left, stayed] = await Promise.all([both(leaving), both(staying)]);
      await staying.publish(topic, 1);
      for (const listener of [...left, ...stayed]) await listener.got(1);

      await leave(
        leaving,
        left.map(({ id }) => id),
      );
      // On a shared connection, this confirmation would come after the other's UNSUBSCRIBE.
      await listen(staying, rig.topic('later'));
      await staying.publish(topic, 2);
      for (const listener of stayed) expect(await listener.got(2)).toEqual([1, 2]);
      for (const listener of left) expect(listener.messages).toEqual([1]);
    });
  });
});
