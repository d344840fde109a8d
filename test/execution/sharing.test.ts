import { setTimeout as sleep } from 'node:timers/promises';
import { subscribe as stock } from 'graphql';
import { withFilter as stockFilter } from 'graphql-subscriptions';
import { describe, expect, it } from 'vitest';
import { withFilter } from '../../src';
import { asJson, itemOf, read, rig, type Stream, take } from './rig';

const VIEWER = 'subscription { item { id viewer } }';

describe('an event', () => {
  it('is executed once for a group, whose members each run their own subscribe resolver', async () => {
    const { openMany, send, counts } = rig();
    const streams = await openMany(20);
    for (const id of [1, 2, 3]) {
      expect((await send(streams, { id })).map(itemOf)).toEqual(streams.map(() => ({ id })));
    }
    expect(counts).toEqual({ opened: 20, executions: 3 });
  });

  it('is executed once when resolvers are asynchronous', async () => {
    const { openMany, send, counts } = rig({ work: async () => 'done' });
    const results = await send(await openMany(3, 'subscription { item { work } }'));
    expect(results.map((result) => itemOf(result).work)).toEqual(['done', 'done', 'done']);
    expect(counts.executions).toBe(1);
  });

  it('is executed once for each scope, with a context of that scope', async () => {
    const { open, send, counts } = rig();
    const scopes = ['a', 'b', 'a', 1, '1', 1, '', '', 0];
    const names = scopes.map((scope) => JSON.stringify(scope));
    const streams = await Promise.all(scopes.map((scope, at) => open(VIEWER, { scope, name: names[at] })));
    expect((await send(streams)).map((result) => itemOf(result).viewer)).toEqual(names);
    expect(counts.executions).toBe(6);
  });

  it('is executed apart for subscribers whose scope is undefined', async () => {
    const { openMany, send } = rig({ scope: () => undefined });
    const results = await send(await openMany(2, VIEWER));
    expect(results.map((result) => itemOf(result).viewer)).toEqual(['user 0', 'user 1']);
  });

  it('is executed apart for each schema', async () => {
    const [first, second] = [rig(), rig({ source: () => first.pubsub.asyncIterator('items') })];
    await first.send([await first.open(), await first.open(undefined, {}, { schema: second.schema })]);
    expect([first.counts.executions, second.counts.executions]).toEqual([1, 1]);
  });

  it('is executed apart for each default resolver', async () => {
    const { open, send } = rig();
    const streams = await Promise.all([7, 8].map((id) => open(undefined, {}, { fieldResolver: () => id })));
    expect((await send(streams)).map(itemOf)).toEqual([{ id: 7 }, { id: 8 }]);
  });

  it('is executed again when an equal payload is published again', async () => {
    const { openMany, send, counts } = rig();
    const streams = await openMany(2);
    const payload = { id: 1 };
    await send(streams, payload);
    await send(streams, payload);
    expect(counts.executions).toBe(2);
  });

  it.each([
    ['the stock withFilter', stockFilter],
    ['our withFilter', withFilter as unknown as typeof stockFilter],
  ])('is shared behind %s, which still decides for each subscriber', async (_, filter) => {
    const { open, publish, counts } = rig({
      source: (pubsub, args, context) =>
        filter<{ id: number }, unknown, typeof context>(
          () => pubsub.asyncIterator('items'),
          (item, _args, own) => item!.id >= (own!.least as number),
        )(undefined, args, context),
    });
    const streams = await Promise.all([1, 1, 2].map((least) => open(undefined, { least })));
    const results = Promise.all([take(streams[0], 2), take(streams[1], 2), take(streams[2], 1)]);
    await publish({ id: 1 }, { id: 2 });
    expect((await results).map((own) => own.map((result) => itemOf(result).id))).toEqual([
      [1, 2],
      [1, 2],
      [2],
    ]);
    expect(counts.executions).toBe(2);
  });

  it('is executed afresh for a subscriber that reaches it after the result has expired', async () => {
    const { openMany, send, counts } = rig();
    const [prompt, late] = await openMany(2);
    await send([prompt, late]);
    await send([prompt], { id: 2 });
    // A result expires after two timers in a row. Two longer timers therefore end after it, however late timers run.
    await sleep(260);
    await sleep(260);
    const before = counts.executions;
    expect(itemOf(await read(late)).id).toBe(2);
    expect(counts.executions).toBe(before + 1);
  });

  it('is not executed again for a subscriber that reaches it just after the others', async () => {
    const { openMany, send, counts } = rig();
    const [prompt, late] = await openMany(2);
    await send([prompt, late]);
    const [result] = await send([prompt], { id: 2 });
    expect((await read(late)).data).toBe(result.data);
    expect(counts.executions).toBe(2);
  });
});

describe('what is no event is executed apart:', () => {
  const same = { id: 1 };
  async function* foreign() {
    yield same;
  }

  it.each([
    ['an object from another source', () => foreign(), same],
    ['an initial value', (pubsub) => pubsub.asyncIterator('items', { initial: () => [same] }), same],
    [
      'a new object from map',
      (pubsub) => pubsub.asyncIterator('items', { map: (item) => ({ ...item }) }),
      same,
    ],
    ['one object from map', (pubsub) => pubsub.asyncIterator('items', { map: () => same }), same],
    ['a primitive', undefined, 1],
  ])('%s', async (_, source, payload) => {
    const { openMany, send } = rig({ source });
    expect((await send(await openMany(2, VIEWER), payload)).map(itemOf)).toEqual([
      { id: 1, viewer: 'user 0' },
      { id: 1, viewer: 'user 1' },
    ]);
  });

  it('an event that a source changes and gives a second time', async () => {
    const { openMany, publish } = rig({
      async *source(pubsub, _, context) {
        for await (const item of pubsub.asyncIterator<{ id: number }>('items')) {
          yield item;
          if (context.name === 'user 0') yield Object.assign(item, { id: 2 });
        }
      },
    });
    const [repeating, other] = await openMany(2);
    const results = Promise.all([take(repeating, 2), read(other)]);
    await publish({ id: 1 });
    expect((await results)[0].map(itemOf)).toEqual([{ id: 1 }, { id: 2 }]);
  });
});

describe.each([
  ['with no option', {}],
  ['with another option', { concurrency: 2 }],
])('without a scope, %s', (_, options) => {
  it('gives what the stock subscribe gives, and freezes nothing', async () => {
    const { open, argsOf, send, counts } = rig({ scope: undefined, ...options });
    const query = 'subscription { item { id viewer broken } }';
    const streams = [await open(query, { name: 'a' }), await open(query, { name: 'b' })];
    for (const name of ['a', 'b']) streams.push((await stock(argsOf(query, { name }))) as Stream);
    const results = await send(streams);
    expect(asJson(results.slice(0, 2))).toEqual(asJson(results.slice(2)));
    expect(counts.executions).toBe(4);
    expect(Object.isFrozen(results[0].data)).toBe(false);
  });
});
