import { AsyncLocalStorage } from 'node:async_hooks';
import { tracingChannel } from 'node:diagnostics_channel';
import Redis from 'ioredis';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { type RedisServer, startRedis } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';
import { listen, open, publishAll, range, rejection, take } from '../../support/messages';
import { traceCommands, wrapMethods } from '../../support/wrappers';
import {
  addressOf,
  callsOf,
  expectFlow,
  LIBRARIES,
  owned,
  pairOf,
  serverAndRelay,
  watched,
} from '../faults/rig';

let server: RedisServer;
beforeAll(async () => {
  server = await startRedis();
});
afterAll(() => server?.stop());

const proxied = (client) =>
  new Proxy(client, {
    get: (target, name) => (typeof target[name] === 'function' ? target[name].bind(target) : target[name]),
  });

const WRAPPERS: [string, (client) => any][] = [
  ['a tracer', (client) => traceCommands(client)],
  ['wrapped methods', (client) => wrapMethods(client)],
  ['methods that are called late', (client) => wrapMethods(client, { late: true })],
  ['a proxy', proxied],
];

describe.each(LIBRARIES)('%s', (_, Client) => {
  async function engine(wrap, clientOptions = {}, options = {}) {
    const { publisher, subscriber } = pairOf(Client, { ...addressOf(server), ...clientOptions });
    const rig = watched({ publisher: wrap(publisher), subscriber: wrap(subscriber), ...options });
    await rig.connected();
    return { ...rig, publisher, subscriber };
  }

  test('the fast path is taken only while the client is untouched', async () => {
    const { pubsub, publisher } = await engine((client) => client);
    const push = vi.spyOn(publisher.commandQueue, 'push');
    const tookPublicPath = async () => {
      await pubsub.publish('room', 1);
      return (push.mock.lastCall as any)[0].command instanceof Client.Command;
    };
    expect(await tookPublicPath()).toBe(false);
    for (const target of [publisher, Client.prototype]) {
      for (const method of ['publish', 'sendCommand']) {
        const spy = vi.spyOn(target, method);
        expect([await tookPublicPath(), spy.mock.calls.length]).toEqual([true, 1]);
        spy.mockRestore();
        expect(await tookPublicPath()).toBe(false);
      }
    }
  });

  test.each(['commandQueue', 'offlineQueue'])('a client without its %s is refused at once', (field) => {
    const client = owned(new Client({ ...addressOf(server), lazyConnect: true }));
    const publisher = Object.create(client, { [field]: { value: undefined } });
    expect(() => watched({ publisher })).toThrow('Use ioredis 5 or 6');
  });

  test('a Cluster that lacks a private method is refused at once', () => {
    const cluster = owned(new Client.Cluster([addressOf(server)], { lazyConnect: true }));
    const publisher = Object.create(cluster, { resolveStartupNodeHostnames: { value: undefined } });
    expect(() => watched({ publisher })).toThrow('Use ioredis 5 or 6');
  });

  test("a listener on ioredis's diagnostics channel sees the commands", async () => {
    const { pubsub } = await engine((client) => client);
    const seen: string[] = [];
    const handlers: any = { start: ({ command }) => seen.push(command) };
    tracingChannel('ioredis:command').subscribe(handlers);
    onTestFinished(() => tracingChannel('ioredis:command').unsubscribe(handlers));
    await expectFlow(pubsub, 'room', await listen(pubsub, 'room'));
    expect(seen).toEqual(['subscribe', 'publish']);
  });

  test('each command is made in the async context of its caller', async () => {
    const request = new AsyncLocalStorage();
    const seen: unknown[] = [];
    const { pubsub } = await engine((client) =>
      traceCommands(client, ({ name }) => seen.push([name, request.getStore()])),
    );
    seen.length = 0;
    await request.run('a', () => listen(pubsub, 'room'));
    await Promise.all([
      ...['b', 'c'].map((id) => request.run(id, () => pubsub.publish('room', 1))),
      pubsub.publish('room', 1),
    ]);
    expect(seen).toEqual([
      ['subscribe', 'a'],
      ['publish', 'b'],
      ['publish', 'c'],
      ['publish', undefined],
    ]);
  });

  test.each(['publish', 'sendCommand'])(
    'a mock of %s that fails refuses that one publish',
    async (method) => {
      const { pubsub, publisher } = await engine((client) => client);
      const listener = await listen(pubsub, 'room');
      vi.spyOn(publisher, method).mockRejectedValueOnce(new Error('Out of order'));
      const error = await rejection(pubsub.publish('room', 1));
      expect([error.code, error.cause.message]).toEqual(['PUBLISH_REFUSED', 'Error: Out of order']);
      await pubsub.publish('room', 2);
      expect(await listener.got(1)).toEqual([2]);
    },
  );

  test.each([
    ['plain', {}, 'publish'],
    ['sharded', { sharded: true }, 'spublish'],
    ['durable', { durable: { topics: true } }, 'evalsha'],
  ])('with enableAutoPipelining, a %s publish stays behind an earlier write', async (_, options, name) => {
    const { pubsub, publisher } = await engine((client) => client, { enableAutoPipelining: true }, options);
    await pubsub.publish('room', 0);
    const push = vi.spyOn(publisher.commandQueue, 'push');
    await Promise.all([publisher.set('key', 1), pubsub.publish('room', 1)]);
    expect(push.mock.calls.map(([{ command }]: any) => command.name)).toEqual(['set', name]);
  });

  describe.each(WRAPPERS)('behind %s', (wrapper, wrap) => {
    test.each([
      [false, false],
      [true, false],
      [false, true],
      [true, true],
    ])(
      'keyPrefix and bytes are as on the fast path (durable: %s, pipelined: %s)',
      async (durable, pipelined) => {
        const topic = `${Client === Redis} ${wrapper} ${durable} ${pipelined}`;
        const options = {
          sharded: true,
          durable: durable ? { topics: true } : undefined,
          messageEventName: 'messageBuffer',
        };
        const plain = await engine((client) => client, { keyPrefix: 'app:' }, options);
        const wrapped = await engine(wrap, { keyPrefix: 'app:', enableAutoPipelining: pipelined }, options);
        const iterators = [await open(plain.pubsub, topic), await open(wrapped.pubsub, topic)];
        const bodies = [Buffer.from([0xff, 1]), Buffer.from([0xfe, 2])];
        await wrapped.pubsub.publish(topic, bodies[0]);
        await plain.pubsub.publish(topic, bodies[1]);
        for (const iterator of iterators) expect(await take(iterator, 2)).toEqual(bodies);
        expect(await server.call('KEYS', 'app:app:*')).toEqual([]);
      },
    );
  });

  test.each(WRAPPERS.filter(([name]) => !name.endsWith('late')))(
    'behind %s, commandTimeout neither fails a publish nor repeats it',
    async (_, wrap) => {
      const { server: slow, direct } = await serverAndRelay();
      const { pubsub, publisher } = await engine(wrap, direct);
      publisher.options.commandTimeout = 20;
      slow.freeze();
      const published = publishAll(pubsub, 'room', range(3));
      // The second of these was sent after the publishes, so their time is up too.
      for (const _ of range(2)) expect((await rejection(publisher.ping())).message).toMatch('timed out');
      publisher.options.commandTimeout = undefined;
      slow.thaw();
      await published;
      expect(await callsOf(slow, 'publish')).toBe(3);
    },
  );

  test('a tracer that arrives while a publish is unanswered survives the reconnect', async () => {
    const { server: own, relay, relayed } = await serverAndRelay();
    const { pubsub, publisher, errors } = await engine((client) => client, relayed);
    relay.dropReplies();
    const published = pubsub.publish('room', 1);
    await until(async () => (await callsOf(own, 'publish')) === 1);
    traceCommands(publisher);
    relay.heal();
    relay.cut();
    await published;
    expect(await callsOf(own, 'publish')).toBe(2);
    expect(errors().filter((error) => error instanceof TypeError)).toEqual([]);
  });
});

test('an object that forwards to ioredis delivers each message once, with its exact bytes', async () => {
  const forwarder = (): any => {
    const client = owned(new Redis(server.url));
    const names = ['publish', 'subscribe', 'unsubscribe', 'on', 'quit'];
    return Object.fromEntries(names.map((name) => [name, (...args) => client[name](...args)]));
  };
  const deserializer = (body) => body.toString('hex');
  const { pubsub } = watched({ publisher: forwarder(), subscriber: forwarder(), deserializer });
  await until(async () => !(await server.call('CLIENT', 'LIST')).includes('cmd=client|setinfo'));
  const listener = await listen(pubsub, 'room');
  await publishAll(pubsub, 'room', [1, 1, Buffer.from([0xff])]);
  expect(await listener.got(3)).toEqual(['31', '31', 'ff']);
});
