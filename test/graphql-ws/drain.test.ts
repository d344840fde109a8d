import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { EXECUTORS } from '../client/rig';
import { started, watched } from '../redis/faults/rig';
import { deferred, isPending, range } from '../support/messages';
import { resumingClient, traffic } from './resuming-client';
import { connect, join, listen, schemaOf, TICK } from './rig';

const RESTART = [1012, 'Service restart'];
const LONG = 600_000;

async function start(options = {}) {
  const pubsub = new MemoryPubSub({ durable: { topics: true } });
  const rig = await listen({ schema: schemaOf(() => pubsub.asyncIterator('tick')), ...options });
  return { ...rig, pubsub };
}

it('answers a running mutation first, and leaves a later one for the next server', async () => {
  const gate = deferred();
  const add = vi.fn(({ n }) => gate.promise.then(() => n));
  const { server, url } = await start({ roots: { mutation: { add } } });
  const [client, idle] = [await join(url), await join(url)];
  client.subscribe('early', 'mutation { add(n: 1) }');
  await client.sync();
  const draining = server.drain({ timeout: LONG });
  expect(await idle.closed).toEqual(RESTART);
  client.subscribe('late', 'mutation { add(n: 2) }');
  await client.sync();
  expect(await isPending(draining)).toBe(true);

  gate.resolve();
  await draining;
  expect(await client.closed).toEqual(RESTART);
  expect(client.messages()).toEqual([
    { id: 'early', type: 'next', payload: { data: { add: 1 } } },
    { id: 'early', type: 'complete' },
  ]);
  expect(add).toHaveBeenCalledOnce();
  expect(server.stats()).toMatchObject({ sockets: 0, operations: 0 });
});

it('tells a resuming client whose subscription it leaves that it supports resuming', async () => {
  const { server, url } = await start({
    resume: true,
    roots: { query: { hello: () => deferred().promise } },
  });
  const client = await join(url);
  client.subscribe('hangs', '{ hello }');
  await client.sync();
  void server.drain({ timeout: LONG });
  client.subscribe('late', TICK, { extensions: { resume: { version: 1, cursor: 'c' } } });
  await client.sync();
  expect(client.messages()).toEqual([
    { id: 'late', type: 'next', payload: { extensions: { resume: { accepted: true } } } },
  ]);
});

it.each(Object.keys(EXECUTORS))('with %s, sends what is queued for a slow client first', async (name) => {
  const { server, url, pubsub } = await start(EXECUTORS[name]());
  const client = await join(url);
  client.subscribe('a');
  await until(() => pubsub.stats().subscriptions === 1);
  client.socket.pause();
  for (const n of range(200)) await pubsub.publish('tick', { n, text: 'x'.repeat(65_536) });
  await until(() => server.stats().bufferedBytes > 0);
  const draining = server.drain({ timeout: LONG });
  await (
    await connect(url)
  ).closed;
  client.socket.resume();
  await draining;
  expect(await client.closed).toEqual(RESTART);
  expect(client.ticks()).toEqual(range(200));
});

it.each([
  ['createSubscribe executes', (text) => [{ subscribe: createSubscribe({ scope: () => 'all' }) }, { text }]],
  ['onNext holds', (wait) => [{ onNext: () => wait() }, {}]],
])('waits for a result that %s', async (_, setUp) => {
  const gate = deferred();
  const wait = vi.fn(() => gate.promise);
  const [options, fields] = setUp(wait);
  const { server, url, pubsub } = await start({
    ...options,
    roots: { subscription: { tick: () => pubsub.asyncIterator('tick', { map: (n) => ({ n, ...fields }) }) } },
  });
  const [client, idle] = [await join(url), await join(url)];
  client.subscribe('a');
  await until(() => pubsub.stats().subscriptions === 1);
  for (const n of range(3)) await pubsub.publish('tick', n);
  await until(() => wait.mock.calls.length > 0);
  const draining = server.drain({ timeout: LONG });
  await idle.closed;
  gate.resolve();
  await Promise.all([draining, client.closed]);
  expect(client.ticks()).toEqual(range(3));
});

describe.each(Object.keys(EXECUTORS))('with %s and a throttle', (name) => {
  /** The client has had the first tick of two keys, and the throttle holds a later one of each. */
  async function startHolding() {
    const pubsub = new MemoryPubSub<{ tick: { n: number } }>();
    const gate = deferred();
    const source = () => pubsub.asyncIterator('tick').throttle(LONG, { by: ({ n }) => n % 2 });
    const { server, url } = await listen({
      schema: schemaOf(source),
      roots: { query: { hello: () => gate.promise } },
      ...EXECUTORS[name](),
    });
    const client = await join(url);
    client.subscribe('a');
    await until(() => pubsub.stats().subscriptions === 1);
    for (const n of range(6)) await pubsub.publish('tick', { n });
    await until(() => client.ticks().length === 2 && pubsub.stats().received === 6);
    return { pubsub, server, client, gate };
  }

  it('sends the last value of every key', async () => {
    const { server, client } = await startHolding();
    await server.drain({ timeout: LONG });
    expect(await client.closed).toEqual(RESTART);
    expect(client.ticks()).toEqual([0, 1, 4, 5]);
  });

  it('goes on throttling while it waits for a query, and then sends what is held again', async () => {
    const { pubsub, server, client, gate } = await startHolding();
    client.subscribe('slow', '{ hello }');
    await client.sync();
    const draining = server.drain({ timeout: LONG });
    await until(() => client.ticks().length === 4, 'the held ticks');
    for (const n of [6, 8]) await pubsub.publish('tick', { n });
    await client.sync();
    gate.resolve();
    await Promise.all([draining, client.closed]);
    expect(client.ticks()).toEqual([0, 1, 4, 5, 8]);
  });
});

it('ends in bounded time, though a resolver and a hook hang and clients never read', async () => {
  const hang = () => deferred().promise;
  const { server, url } = await start({ roots: { query: { hello: hang } }, onClose: hang });
  const [waiting, deaf] = [await join(url), await join(url)];
  waiting.subscribe('a', '{ hello }');
  await waiting.sync();
  deaf.socket.pause();
  await server.drain({ timeout: 50 });
  expect(server.stats().sockets).toBe(0);
  expect(await waiting.closed).toEqual(RESTART);
});

it('resolves after onDisconnect, which may still need the engine', async () => {
  let hasRun = false;
  const onDisconnect = () => new Promise((resolve) => setTimeout(resolve, 30)).then(() => (hasRun = true));
  const { server, url } = await start({ onDisconnect });
  await join(url);
  await server.drain();
  expect(hasRun).toBe(true);
});

it('turns a new socket away before onConnect, with a code that the client retries', async () => {
  const onConnect = vi.fn();
  const [old, next] = [await start({ onConnect }), await start()];
  await old.server.drain();
  const urls = [old.url, old.url];
  const client = resumingClient({ url: () => urls.pop() ?? next.url });
  await until(() => next.pubsub.stats().subscriptions === 1);
  expect(client.closes.map(({ code }) => code)).toEqual([1012, 1012]);
  expect(onConnect).not.toHaveBeenCalled();
});

describe('during a long drain', () => {
  async function draining() {
    const rig = await start();
    const [first, second] = [await join(rig.url), await join(rig.url)];
    const done = rig.server.drain({ over: LONG });
    await first.closed;
    return { ...rig, second, done };
  }

  it('serves a socket until its turn, which a second call can only bring forward', async () => {
    const { server, second, done } = await draining();
    const calls = [done, server.drain(), server.drain({ over: LONG })];
    second.subscribe('a', '{ hello }');
    await until(() => second.messages().length === 2);
    await Promise.all([...calls, server.drain({ over: 0 })]);
    expect(await second.closed).toEqual(RESTART);
  });

  it('lets dispose close the rest', async () => {
    const { server, second, done } = await draining();
    await Promise.all([server.dispose(), done, server.drain()]);
    expect(await second.closed).toEqual([1001, 'Going away']);
  });

  it('resolves, and keeps no timer, once the clients have left by themselves', async () => {
    const timers = () => process.getActiveResourcesInfo().filter((name) => name === 'Timeout').length;
    const before = timers();
    const { second, done } = await draining();
    second.socket.close();
    await Promise.all([done, second.closed]);
    await until(() => timers() <= before + 1, 'only the timer of this wait');
  });
});

it.each([5000, { over: -1 }, { over: '5' }, { over: Infinity }, { timeout: NaN }])(
  'refuses %o, and goes on serving',
  async (options: any) => {
    const { server, url } = await start();
    await expect(server.drain(options)).rejects.toThrow(TypeError);
    await (await join(url)).sync();
  },
);

it('warns of an unknown option, and drains all the same', async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const { server } = await start();
  await server.drain({ period: 20_000 } as object);
  expect(warn.mock.calls).toEqual([[expect.any(String), expect.stringMatching(/"period".*"over"/)]]);
});

it('loses no event in a rolling deploy of two servers, and spreads the reconnects', async () => {
  const [CLIENTS, OVER] = [20, 600];
  const redis = await started(startRedis());
  const engine = () => watched({ connection: redis.url, durable: { topics: true } }).pubsub;
  async function deploy() {
    const pubsub = engine();
    const schema = schemaOf(() => pubsub.asyncIterator('tick'));
    return {
      pubsub,
      ...(await listen({ schema, resume: true, subscribe: createSubscribe({ scope: () => 'all' }) })),
    };
  }
  const fleet = [await deploy(), await deploy()];
  const groups = range(2).map((slot) =>
    range(CLIENTS).map(() => resumingClient({ url: () => fleet[slot].url })),
  );
  await until(() => groups.flat().every(({ state }) => state.isReady));
  const publishing = traffic(engine());

  for (const [slot, clients] of groups.entries()) {
    const old = fleet[slot];
    fleet[slot] = await deploy();
    const began = performance.now();
    await old.server.drain({ over: OVER });
    await old.server.dispose();
    await old.pubsub.close();
    await until(() => clients.every(({ closes }) => closes.length > 0));
    // A loaded machine can make a close late, but never early.
    const times = clients.map(({ closes }) => closes[0].at - began).toSorted((a, b) => a - b);
    for (const [rank, time] of times.entries()) expect(time).toBeGreaterThanOrEqual((rank * OVER) / CLIENTS);
  }
  const count = await publishing.stop();
  await until(() => groups.flat().every(({ log }) => log.includes(count - 1)));
  for (const { log, closes } of groups.flat()) {
    expect(log).toEqual(range(count));
    expect(closes.map(({ code }) => code)).toEqual([1012]);
  }
});
