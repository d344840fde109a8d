import { describe, expect, test } from 'vitest';
import { useHarness } from '../contract/harness';
import { ioredis5, ioredis5Cluster, ioredis6 } from '../contract/harnesses';
import { listen } from '../support/messages';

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
