import { expect, test } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { deferred, nextTurn } from '../support/messages';
import { join, listen, schemaOf, TICK } from './rig';

/** Each way in which an operation can be waiting when its client completes it. `wait` holds it there. */
const OLD_OPERATIONS = {
  'a result': (wait) => ({
    async *source() {
      await wait();
      yield { n: 0 };
    },
  }),
  'an error': (wait) => ({
    async *source() {
      yield await wait().then(() => Promise.reject(new Error('old')));
    },
  }),
  onNext: (wait) => ({
    async *source() {
      yield { n: 0 };
    },
    hooks: { onNext: (_ctx, _id, _payload, _args, { data }) => (data.tick.n === 0 ? wait() : undefined) },
  }),
  onComplete: (wait) => ({ async *source() {}, hooks: { onComplete: wait } }),
  onError: (wait) => ({ query: 'subscription { unknown }', hooks: { onError: wait } }),
};

test.each(Object.entries(OLD_OPERATIONS))(
  'an operation that was waiting for %s sends nothing to the next one with its id',
  async (_, describe) => {
    const [isWaiting, release] = [deferred(), deferred()];
    const old: any = describe(() => (isWaiting.resolve(), release.promise));
    const pubsub = new MemoryPubSub();
    let source = old.source;
    const { url } = await listen({ schema: schemaOf(() => source()), ...old.hooks });
    const client = await join(url);
    client.subscribe('1', old.query ?? TICK);
    await isWaiting.promise;

    source = () => pubsub.asyncIterator('tick');
    client.send({ id: '1', type: 'complete' });
    client.subscribe('1');
    await until(() => pubsub.stats().subscriptions === 1, 'the new subscription');
    release.resolve();
    await nextTurn();
    await pubsub.publish('tick', { n: 1 });
    await until(() => client.ticks().includes(1), 'its first result');
    expect(client.messages()).toMatchObject([
      { id: '1', type: 'next', payload: { data: { tick: { n: 1 } } } },
    ]);
  },
);
