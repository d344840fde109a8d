import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import Redis from 'ioredis';
import * as redis6 from 'redis';
import * as redis5 from 'redis5';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { destroy, nodeRedisClient } from '../../../devkit/node-redis';
import { startRedis } from '../../../devkit/redis-server';
import { run } from '../../../devkit/run';
import { until } from '../../../devkit/until';
import { RedisPubSub } from '../../../src';
import { listen, publishAll, range, take } from '../../support/messages';
import {
  addressOf,
  callsOf,
  connecting,
  expectFlow,
  HEARTBEAT,
  heartbeats,
  owned,
  serverAndRelay,
  started,
  watched,
} from '../faults/rig';

const durable = { topics: ['order'] };

/** The prototype that all of a library's clients of one server share. */
function prototypeOf(client, method: string) {
  while (!Object.hasOwn(client, method)) client = Object.getPrototypeOf(client);
  return client;
}

async function expectBurst(pubsub) {
  for (const topic of ['news', 'order']) {
    const listener = await listen(pubsub, topic);
    await publishAll(pubsub, topic, range(300));
    expect(await listener.got(300)).toEqual(range(300));
  }
}

describe.each<[number, any]>([
  [5, redis5],
  [6, redis6],
])('node-redis %i', (version, { createClient, createClientPool, createSentinel }) => {
  test('a pool, a legacy client and a lease are refused, each with its reason', async () => {
    const lease = await createSentinel({ name: 'main', sentinelRootNodes: [] }).acquire();
    const wrong = { pool: createClientPool(), 'legacy mode': createClient().legacy(), leased: lease };
    for (const [reason, client] of Object.entries(wrong)) {
      for (const role of ['publisher', 'subscriber']) {
        const construct = () => new RedisPubSub({ [role]: client });
        expect(construct).toThrow(TypeError);
        expect(construct).toThrow(new RegExp(`^${role} .*${reason}`));
      }
    }
  });

  test('exchanges plain and durable messages with an engine on ioredis', async () => {
    const server = await started(startRedis());
    await server.call('ACL', 'SETUSER', 'app', 'on', '>p@ss', '~*', '&*', '+@all');
    const url = `redis://app:p%40ss@${server.host}:${server.port}/3`;
    const keyPrefix = version === 6 ? 'keys:' : undefined;
    const engines = [
      watched({ publisher: createClient({ url, keyPrefix }), durable }).pubsub,
      watched({ publisher: owned(new Redis(url, { keyPrefix })), durable }).pubsub,
    ];
    for (const [from, to] of [engines, engines.toReversed()]) {
      const after = await from.position('order');
      const [plain, stored] = [await listen(to, 'news'), await listen(to, 'order')];
      await Promise.all(['news', 'order'].map((topic) => publishAll(from, topic, [{ n: 1 }, 'two'])));
      for (const listener of [plain, stored]) expect(await listener.got(2)).toEqual([{ n: 1 }, 'two']);
      expect(await take(to.asyncIterator('order', { after }), 2)).toEqual([{ n: 1 }, 'two']);
    }
    expect((await server.call('INFO', 'keyspace')).match(/^db\d+/gm)).toEqual(['db3']);
    const keys = await owned(new Redis(url)).keys('*');
    expect(keys.filter((key) => !key.startsWith(keyPrefix ?? ''))).toEqual([]);
  });

  test('fills one role while ioredis fills the other', async () => {
    const { url } = await started(startRedis());
    await expectBurst(
      watched({ publisher: createClient({ url }), subscriber: owned(new Redis(url)), durable }).pubsub,
    );
    await expectBurst(
      watched({ subscriber: createClient({ url }), publisher: owned(new Redis(url)), durable }).pubsub,
    );
  });

  test("isn't held up by the client's limits, its cache or its blocking commands", async () => {
    const server = await started(startRedis());
    const publisher = createClient({
      socket: { ...addressOf(server), socketTimeout: HEARTBEAT / 2 },
      RESP: 3,
      clientSideCache: { ttl: 0 },
      commandsQueueMaxLength: 10,
      commandOptions: { timeout: 1, asap: true, typeMapping: { 58: String } },
    });
    connecting(publisher)
      .blPop('never', 0)
      .catch(() => {});
    const { pubsub, log } = watched({ publisher, durable, keepClients: true });
    await expectBurst(pubsub);
    await heartbeats(server, 1);
    await Promise.all(range(50).map((n) => listen(pubsub, `room.${n}.*`, { pattern: true })));
    expect(log.map(({ type }) => type)).toEqual(['connected', 'connected']);
  });

  test('renews streamed credentials in the middle of a burst, and lets go of the provider', async () => {
    const { server, relay, relayed } = await serverAndRelay();
    await server.call('ACL', 'SETUSER', 'app', 'on', '>first', '>second', '~*', '&*', '+@all');
    const observers = new Set<any>();
    const credentialsProvider = {
      type: 'streaming-credentials-provider',
      onReAuthenticationError: vi.fn(),
      async subscribe(observer) {
        observers.add(observer);
        return [{ username: 'app', password: 'first' }, { dispose: () => observers.delete(observer) }];
      },
    };
    const { pubsub, gapOn } = watched({
      publisher: createClient({ socket: relayed, RESP: 3, credentialsProvider }),
      durable,
    });
    const listener = await listen(pubsub, 'order');
    const published: unknown[] = [];
    for (const n of range(100)) {
      published.push(pubsub.publish('order', n));
      if (n % 10 === 0)
        for (const observer of observers) observer.onNext({ username: 'app', password: 'second' });
      await new Promise(setImmediate);
    }
    await Promise.all(published);
    expect(await listener.got(100)).toEqual(range(100));
    expect(await server.call('INFO', 'commandstats')).toContain('cmdstat_auth:calls=20,');
    expect(credentialsProvider.onReAuthenticationError).not.toHaveBeenCalled();

    const news = await listen(pubsub, 'news');
    relay.cut();
    await gapOn('news');
    await expectFlow(pubsub, 'news', news);
    expect(observers.size).toBe(2);
    await pubsub.close();
    expect(observers.size).toBe(0);
  });

  test("a tracer that arrives later sees each publish in its caller's context", async () => {
    const { url } = await started(startRedis());
    const { pubsub } = watched({ publisher: createClient({ url }) });
    await pubsub.publish('news', 0);
    const storage = new AsyncLocalStorage();
    const seen: unknown[] = [];
    const onStart = ({ command }: any) => command === 'PUBLISH' && seen.push(storage.getStore());
    subscribe('tracing:node-redis:command:start', onStart);
    onTestFinished(() => void unsubscribe('tracing:node-redis:command:start', onStart));
    await Promise.all(
      ['a', 'b'].map((request) => storage.run(request, () => pubsub.publish('news', request))),
    );
    expect(seen).toEqual(['a', 'b']);
  });

  test('a wrapper of sendCommand sees every publish', async () => {
    const publisher = createClient({ url: (await started(startRedis())).url });
    const spy = vi.spyOn(prototypeOf(publisher, 'sendCommand'), 'sendCommand');
    onTestFinished(() => spy.mockRestore());
    await expectBurst(watched({ publisher, durable }).pubsub);
    expect(spy.mock.calls.filter(([[name]]: any) => name === 'PUBLISH')).toHaveLength(300);
  });

  test('takes the fast path where it can, and works without its private method', async () => {
    const { url } = await started(startRedis());
    const publisher = createClient({ url });
    const viaQueue = vi.spyOn(prototypeOf(publisher._getQueue(), 'addCommand'), 'addCommand');
    onTestFinished(() => viaQueue.mockRestore());
    const queued = () => viaQueue.mock.calls.filter(([[name]]: any) => name === 'PUBLISH').length;
    await expectBurst(watched({ publisher, durable }).pubsub);
    expect(queued()).toBe(0);

    const hidden = vi.spyOn(prototypeOf(publisher, '_getQueue'), '_getQueue').mockReturnValue(undefined);
    onTestFinished(() => hidden.mockRestore());
    await expectBurst(watched({ publisher, durable }).pubsub);
    expect(queued()).toBe(300);
  });

  test('is refused at once if its queue is of an unknown kind', () => {
    const publisher = createClient();
    const unknown = vi.spyOn(prototypeOf(publisher, '_getQueue'), '_getQueue').mockReturnValue({});
    onTestFinished(() => unknown.mockRestore());
    expect(() => watched({ publisher })).toThrow('Use 5 or 6');
  });

  test('applies the reconnectStrategy, even one that throws', async () => {
    const { relay, relayed } = await serverAndRelay();
    const reconnectStrategy = vi.fn(() => {
      throw new Error('a mistake');
    });
    const { pubsub, gapOn } = watched({
      publisher: createClient({ socket: { ...relayed, reconnectStrategy } }),
    });
    const listener = await listen(pubsub, 'news');
    relay.cut();
    await gapOn('news');
    await expectFlow(pubsub, 'news', listener);
    await until(() => reconnectStrategy.mock.calls.length > 0);
  });

  test('works again when a client that has given up is connected again', async () => {
    const server = await started(startRedis());
    const publisher = connecting(createClient({ url: server.url, socket: { reconnectStrategy: false } }));
    const { pubsub, connected, disconnected } = watched({ publisher });
    await connected();
    await server.kill();
    await disconnected();
    await until(() => !publisher.isOpen, 'the client to give up');
    await expect(pubsub.publish('news', 1)).rejects.toMatchObject({ code: 'CLOSED' });
    await server.start();
    await publisher.connect();
    await expectFlow(pubsub, 'news', await listen(pubsub, 'news'));
  });

  test("doesn't give up on its own connections while the client's is up", async () => {
    const server = await started(startRedis());
    const publisher = connecting(createClient({ url: server.url, socket: { reconnectStrategy: false } }));
    await until(() => publisher.isReady, 'the client');
    const { pubsub, gapOn } = watched({ publisher });
    const listener = await listen(pubsub, 'news');
    // The client that sends these is spared.
    for (const type of ['normal', 'pubsub']) await publisher.sendCommand(['CLIENT', 'KILL', 'TYPE', type]);
    await gapOn('news');
    await expectFlow(pubsub, 'news', listener);
  });

  test("stays on its client's server when another client has written its URL into the shared socket options", async () => {
    const [own, other] = await Promise.all([started(startRedis()), started(startRedis())]);
    const socket = { connectTimeout: 5000 };
    const publisher = createClient({ url: own.url, socket });
    const earlier = watched({ publisher }).pubsub;
    publisher.duplicate({ url: other.url });
    createClient({ url: other.url, socket });
    for (const pubsub of [earlier, watched({ publisher }).pubsub]) await pubsub.publish('news', 1);
    expect([await callsOf(own, 'publish'), await callsOf(other, 'publish')]).toEqual([2, 0]);
  });
});

test.each([
  ['4', { connect() {}, pSubscribe() {}, hGetAll() {}, duplicate() {}, executeIsolated() {} }],
  ['3', { psubscribe() {}, HGETALL() {}, duplicate() {}, send_command() {} }],
])('a client with the methods of node-redis %s is refused as too old', (_, methods) => {
  const publisher = Object.assign(new EventEmitter(), { publish() {}, subscribe() {}, quit() {} }, methods);
  expect(() => new RedisPubSub({ publisher: publisher as any })).toThrow(/node-redis 4 or older.*5 or 6/);
});

test('an application on node-redis never loads ioredis', async () => {
  const { url } = await started(startRedis());
  const program = `
    const { RedisPubSub } = require('./src');
    const pubsub = new RedisPubSub({ publisher: require('redis').createClient({ url: '${url}' }) });
    pubsub.subscribe('news', () => {}).then(() => pubsub.publish('news', 1)).then(() => pubsub.close()).then(() =>
      console.log(Object.keys(require.cache).filter((file) => file.includes('node_modules/ioredis')).length));`;
  expect((await run(process.execPath, ['--require', 'tsx/cjs', '--eval', program])).trim()).toBe('0');
});

test.each([5, 6] as const)(
  'a kept client of node-redis %i still calls listeners that are added after close',
  async (version) => {
    const client = nodeRedisClient({ version, resp: 2 }, addressOf(await started(startRedis())));
    onTestFinished(() => destroy(client));
    await watched({ publisher: client, keepClients: true }).pubsub.close();
    let isReady = false;
    await client.on('ready', () => (isReady = true)).connect();
    expect(isReady).toBe(true);
  },
);
