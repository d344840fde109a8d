import { parse } from 'graphql';
import { expect, it, vi } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { useServer } from '../../src/graphql-ws';
import { deferred, range } from '../support/messages';
import { join, listen, schemaOf } from './rig';

async function start(options) {
  const pubsub = new MemoryPubSub();
  const rig = await listen({ schema: schemaOf(() => pubsub.asyncIterator('tick')), ...options });
  const client = await join(rig.url);
  const refused = () =>
    client
      .messages()
      .filter(
        ({ type, payload }) => type === 'error' && payload[0].extensions?.code === 'TOO_MANY_SUBSCRIPTIONS',
      )
      .map(({ id }) => id);
  return { ...rig, pubsub, client, refused };
}

it('refuses one operation too many without parsing it, and serves the others and other sockets', async () => {
  const spy = vi.fn(parse);
  const { client, refused, pubsub, url } = await start({ maxSubscriptions: 2, parse: spy });
  for (const id of ['a', 'b', 'c']) client.subscribe(id);
  await client.sync();
  expect(refused()).toEqual(['c']);
  expect(spy).toHaveBeenCalledTimes(2);

  client.send({ id: 'a', type: 'complete' });
  client.subscribe('c');
  (await join(url)).subscribe('a');
  await until(() => spy.mock.calls.length === 4 && pubsub.stats().subscriptions === 3);
  await pubsub.publish('tick', { n: 1 });
  await until(() => client.ticks().length === 2);
  expect(client.messages().map(({ id, type }) => `${id} ${type}`)).toEqual(['c error', 'b next', 'c next']);
});

it('frees the place of an operation however it ends', async () => {
  const { client, refused } = await start({ maxSubscriptions: 1 });
  for (const query of ['{ hello }', '{ unknown }', 'mutation { add(n: 1) }', '{ hello }']) {
    client.subscribe('a', query);
    await client.sync();
    await client.sync();
  }
  expect(refused()).toEqual([]);
  expect(client.messages().filter(({ type }) => type === 'complete')).toHaveLength(3);
});

it('counts an operation that the client has completed until it has started', async () => {
  const gate = deferred();
  const onSubscribe = vi.fn(() => gate.promise);
  const { client, refused, pubsub } = await start({ maxSubscriptions: 2, onSubscribe });
  for (const _ of range(5)) {
    client.subscribe('a');
    client.send({ id: 'a', type: 'complete' });
  }
  await client.sync();
  expect([onSubscribe.mock.calls.length, refused().length]).toEqual([2, 3]);
  gate.resolve();
  for (const id of ['b', 'c', 'd']) client.subscribe(id);
  await until(() => pubsub.stats().subscriptions === 2 && refused().includes('d'));
  expect(refused()).toHaveLength(4);
});

it('lets onError replace the error, and bounds the refusals that wait for it', async () => {
  const gate = deferred();
  const onError = vi.fn(async (_ctx, _id, _payload, [error]) => {
    await gate.promise;
    return [{ message: 'Replaced', extensions: error.extensions }];
  });
  const { client, refused, server } = await start({ maxSubscriptions: 1, onError });
  for (const n of range(151)) client.subscribe(`${n}`);
  await client.sync();
  expect([onError.mock.calls.length, refused().length]).toEqual([100, 50]);

  // The refusals that wait take no place.
  client.send({ id: '0', type: 'complete' });
  client.subscribe('query', '{ hello }');
  await until(() => client.messages().some(({ id, type }) => id === 'query' && type === 'complete'));
  gate.resolve();
  await until(() => refused().length === 150);
  expect(client.messages().at(-1).payload[0].message).toBe('Replaced');
  expect(server.stats().operations).toBe(0);
});

it.each([
  [undefined, ['10000']],
  [Infinity, []],
])('with maxSubscriptions %s, refuses %j of 10,001', async (maxSubscriptions, expected) => {
  const { client, refused } = await start({ maxSubscriptions, onSubscribe: () => deferred().promise });
  for (const n of range(10_001)) client.subscribe(`${n}`);
  await client.sync();
  expect(refused()).toEqual(expected);
});

it.each([0, -1, 1.5, '10', NaN])('refuses %o as the limit', (maxSubscriptions: any) => {
  expect(() => useServer({ maxSubscriptions }, {} as never)).toThrow(
    /maxSubscriptions must be a positive integer/,
  );
});
