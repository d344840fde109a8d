// What holds between an iterator and the socket, whatever is wrapped around the iterator or its results.
import { subscribe as stockSubscribe } from 'graphql';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createSubscribe, withGuardErrors } from '../../src/execution';
import { createPresence } from '../../src/presence';
import { EXECUTORS, resumable } from '../client/rig';
import { deferred } from '../support/messages';
import { join, listen, schemaOf, TICK } from './rig';

describe.each([
  ['the default subscribe', undefined],
  ['createSubscribe()', createSubscribe()],
  ['withGuardErrors()', withGuardErrors()],
  ["graphql's subscribe", stockSubscribe],
  ["graphql's subscribe under withGuardErrors", withGuardErrors(stockSubscribe)],
])('with %s', (_, subscribe) => {
  async function start(source) {
    const pubsub = new MemoryPubSub();
    onTestFinished(() => pubsub.close().then(() => {}));
    const schema = schemaOf(() => source(pubsub));
    const { server, url } = await listen({ schema, ...(subscribe && { subscribe }) });
    const client = await join(url);
    client.subscribe('1', TICK);
    return { pubsub, schema, server, client, url };
  }

  test('drain sends the result that is executing', async () => {
    const { pubsub, schema, server, client, url } = await start((pubsub) => pubsub.asyncIterator('tick'));
    const gate = deferred();
    const resolve = vi.fn((event) => gate.promise.then(() => event));
    schema.getSubscriptionType()!.getFields().tick!.resolve = resolve;
    await until(() => pubsub.stats().subscriptions === 1);
    await pubsub.publish('tick', { n: 1, text: 'one' });
    await until(() => resolve.mock.calls.length === 1);
    const idle = await join(url);
    const draining = server.drain({ timeout: 600_000 });
    await idle.closed;
    gate.resolve();
    await draining;
    await client.closed;
    expect(client.messages()).toMatchObject([{ payload: { data: { tick: { text: 'one' } } } }]);
  });

  test("a client that leaves ends the iterator that a generator waits for, and no background consumer's", async () => {
    const ended: string[] = [];
    const { pubsub, client } = await start(async function* (pubsub) {
      const open = (topic) => pubsub.asyncIterator(topic, { onEnd: () => ended.push(topic) });
      void open('background').next();
      try {
        yield* open('own');
      } finally {
        ended.push('generator');
      }
    });
    await until(() => pubsub.stats().subscriptions === 2);
    client.socket.terminate();
    await until(() => ended.includes('generator'));
    expect(ended).toEqual(['own', 'generator']);
  });

  test('a member leaves with its client, through a generator that awaits first', async () => {
    let presence;
    const { client } = await start(async function* (pubsub) {
      presence = createPresence(pubsub);
      await Promise.resolve();
      for await (const { members } of presence.watch('room', { as: { id: 'ada' } }))
        yield { n: members.length };
    });
    await until(() => client.messages().length === 1);
    expect(await presence.count('room')).toBe(1);
    client.socket.terminate();
    await vi.waitUntil(async () => (await presence.count('room')) === 0, { timeout: 10_000 });
  });
});

test("a client's cursor doesn't rewind a consumer that the resolver starts in the background", async () => {
  const consumed = vi.fn();
  let connections = 0;
  async function* source(pubsub) {
    // The first connection reads the topic itself, so that the client holds a valid cursor for it.
    if (++connections === 1) return yield* pubsub.asyncIterator('d');
    void pubsub
      .asyncIterator('d')
      .next()
      .then(({ value }) => consumed(value));
    yield* pubsub.asyncIterator('d2');
  }
  const rig = await resumable({ source });
  rig.subscribe();
  await rig.logged('ready');
  await rig.whileAway(() => rig.publish('d', 1));
  expect(await rig.logged('not-resumable')).toEqual(['ready', 'not-resumable']);
  await rig.publish('d', 2);
  await until(() => consumed.mock.calls.length === 1);
  expect(consumed).toHaveBeenCalledWith({ n: 2 });
});

test('a background consumer that was taken for the source is let go at the first result', async () => {
  const consumed: number[] = [];
  async function consume(events) {
    for await (const { n } of events) consumed.push(n);
  }
  async function* source(pubsub) {
    void consume(pubsub.asyncIterator('d'));
    await Promise.resolve();
    yield { n: 0 };
    yield* pubsub.asyncIterator('d2');
  }
  const rig = await resumable({ source });
  const unsubscribe = rig.subscribe();
  await rig.logged(0);
  await until(() => rig.pubsub.stats().subscriptions === 2);
  const cursors = rig.frames.map(({ payload }) => payload?.extensions?.resume?.cursor);
  expect(cursors.findLast((cursor) => cursor !== undefined) ?? null).toBeNull();
  unsubscribe();
  await until(() => rig.pubsub.stats().subscriptions === 1);
  await rig.publish('d', 1);
  await until(() => consumed.length > 0);
  expect(consumed).toEqual([1]);
});

describe.each(Object.entries(EXECUTORS))('a background consumer before an await, with %s', (_, executor) => {
  /** The consumer takes one message and stays busy with it, as the source of a result would be. */
  async function start() {
    const [consumed, awaited] = [[] as number[], deferred()];
    async function* source(pubsub) {
      const background = pubsub.asyncIterator('d');
      void background.next().then(({ value }) => value && consumed.push(value.n));
      try {
        await awaited.promise;
        yield* pubsub.asyncIterator('d2');
      } finally {
        await background.return();
      }
    }
    const rig = await resumable({ source, server: executor() });
    return { ...rig, consumed, awaited };
  }

  test('gives up its cursor when the generator reads on elsewhere, so the client hears of what it misses', async () => {
    const { subscribe, logged, publish, whileAway, pubsub, log, consumed, awaited } = await start();
    subscribe();
    await logged('ready');
    awaited.resolve();
    await until(() => pubsub.stats().subscriptions === 2);
    await publish('d', 1);
    await until(() => consumed.length === 1);
    await publish('d2', 10);
    await logged(10);
    await whileAway(() => Promise.all([publish('d', 2), publish('d2', 11)]));
    await until(() => pubsub.stats().subscriptions === 2);
    await publish('d2', 12);
    await logged(12);
    expect({ log, consumed }).toEqual({ log: ['ready', 10, 'not-resumable', 12], consumed: [1] });
  });

  test("isn't rewound by another operation's cursor for its topic", async () => {
    const { subscribe, logged, publish, plain, frames, consumed, awaited } = await start();
    const unsubscribe = subscribe();
    await logged('ready');
    const { cursor } = frames.at(-1).payload.extensions.resume;
    await publish('d', 1);
    await until(() => consumed.length === 1);
    unsubscribe();
    const query = 'subscription Other { event { n } }';
    const results = plain.iterate({ query, extensions: { resume: { version: 1, cursor } } });
    await results.next();
    expect((await results.next()).value.extensions.resume).toMatchObject({ gap: 'history-lost' });
    await publish('d', 2);
    await until(() => consumed.length === 2);
    expect(consumed).toEqual([1, 2]);
    awaited.resolve();
  });
});
