import { buildSchema, parse, subscribe } from 'graphql';
import { expect, it } from 'vitest';
import { deliver, DONE, isPending, open, publishAll, range, take } from '../support/messages';
import type { Rig } from './harness';

export function iterators(rig: Rig) {
  it.each(['asyncIterator', 'asyncIterableIterator'])(
    '%s subscribes at the first next(), and misses what came before',
    async (method) => {
      const pubsub = rig.engine();
      const iterator = pubsub[method](rig.topic());
      expect(iterator[Symbol.asyncIterator]()).toBe(iterator);
      await deliver(pubsub, rig.topic(), ['missed']);
      await rig.untilSubscribed(0);
      const next = iterator.next();
      await rig.untilSubscribed(1);
      await pubsub.publish(rig.topic(), 'heard');
      expect(await next).toEqual({ value: 'heard', done: false });
    },
  );

  it('subscribes once at ready(), however often it is called', async () => {
    const pubsub = rig.engine();
    const iterator = pubsub.asyncIterator(rig.topic());
    await Promise.all([iterator.ready(), iterator.ready()]);
    expect(await rig.subscribed()).toBe(1);
    await iterator.ready();
    await publishAll(pubsub, rig.topic(), [1, 2]);
    expect(await take(iterator, 2)).toEqual([1, 2]);
  });

  it('merges several topics, and leaves them all', async () => {
    const pubsub = rig.engine();
    const topics = Object.freeze(['a', 'b', 'c'].map(rig.topic)) as string[];
    const iterator = await open(pubsub, topics);
    for (const topic of topics) await deliver(pubsub, topic, [topic]);
    expect(await take(iterator, 3)).toEqual(topics);
    await iterator.return();
    await rig.untilSubscribed(0);
  });

  it('waits on an empty list of topics until it is returned', async () => {
    const iterator = await open(rig.engine(), []);
    const next = iterator.next();
    expect(await isPending(next)).toBe(true);
    await iterator.return();
    expect(await next).toEqual(DONE);
  });

  it('answers concurrent next() calls in order', async () => {
    const pubsub = rig.engine();
    const iterator = await open(pubsub, rig.topic());
    const results = range(5).map(() => iterator.next());
    await publishAll(pubsub, rig.topic(), range(5));
    expect(await Promise.all(results)).toEqual(range(5).map((value) => ({ value, done: false })));
  });

  it('gives each of 300 iterators all of 300 messages', async () => {
    const pubsub = rig.engine();
    const all = await Promise.all(range(300).map(() => open(pubsub, rig.topic())));
    const reading = Promise.all(all.map((iterator) => take(iterator, 300)));
    await publishAll(pubsub, rig.topic(), range(300));
    expect((await reading).map(String)).toEqual(all.map(() => String(range(300))));
  });

  it('settles every pending next() at return(), which may be called again', async () => {
    const iterator = await open(rig.engine(), rig.topic());
    const results = [iterator.next(), iterator.next(), iterator.return(), iterator.return(), iterator.next()];
    expect(await Promise.all(results)).toEqual(results.map(() => DONE));
  });

  it('discards unread messages at return()', async () => {
    const pubsub = rig.engine();
    const iterator = await open(pubsub, rig.topic());
    await deliver(pubsub, rig.topic(), [1, 2]);
    await iterator.return();
    expect(await iterator.next()).toEqual(DONE);
  });

  it.each([
    ['before its first next()', false],
    ['while its subscription is unconfirmed', true],
  ])('leaves nothing subscribed when returned %s', async (_, started) => {
    const pubsub = rig.engine();
    const iterator = pubsub.asyncIterator(rig.topic());
    const early = started ? iterator.next() : DONE;
    await iterator.return();
    expect([await early, await iterator.next()]).toEqual([DONE, DONE]);
    await deliver(pubsub, rig.topic('fence'), [1]);
    await rig.untilSubscribed(0);
    expect(pubsub.stats().subscriptions).toBe(0);
  });

  it('settles a pending ready() at return()', async () => {
    const iterator = rig.engine().asyncIterator(rig.topic());
    const ready = iterator.ready();
    await iterator.return();
    expect(await Promise.allSettled([ready])).toHaveLength(1);
    await rig.untilSubscribed(0);
  });

  it('rejects throw() with its argument, and ends', async () => {
    const iterator = await open(rig.engine(), rig.topic());
    const pending = iterator.next();
    const error = new Error('stop');
    await expect(iterator.throw(error)).rejects.toBe(error);
    expect([await pending, await iterator.next()]).toEqual([DONE, DONE]);
    await rig.untilSubscribed(0);
  });

  it('unsubscribes when a for-await loop is left', async () => {
    const pubsub = rig.engine();
    const iterator = await open(pubsub, rig.topic());
    await publishAll(pubsub, rig.topic(), [1, 2, 3]);
    const seen: number[] = [];
    for await (const value of iterator) if (seen.push(value) === 2) break;
    expect(seen).toEqual([1, 2]);
    await rig.untilSubscribed(0);
  });

  it('feeds a GraphQL subscription', async () => {
    const pubsub = rig.engine();
    const results: any = await subscribe({
      schema: buildSchema('type Query { ok: Int } type Subscription { added: String }'),
      document: parse('subscription { added }'),
      rootValue: { added: () => pubsub.asyncIterator(rig.topic()) },
    });
    const next = results.next();
    await rig.untilSubscribed(1);
    await pubsub.publish(rig.topic(), { added: 'hello' });
    expect((await next).value).toEqual({ data: { added: 'hello' } });
    await results.return();
    await rig.untilSubscribed(0);
  });
}
