import { createRequire } from 'node:module';
import { EventEmitter } from 'node:events';
import RedisMock from 'ioredis-mock';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { until } from '../../../devkit/until';
import { RedisPubSub } from '../../../src';
import { listen, publishAll, rejection } from '../../support/messages';

/** Each turns an action, which may throw, into a method of that style. */
const STYLES = {
  callbacks: {
    subscribe: (act) => (channel, done) => void setImmediate(() => finish(() => act(channel), done)),
    publish: (act) => (channel, body, done) =>
      void setImmediate(() => finish(() => act(channel, body), done)),
  },
  promises: {
    subscribe: (act) => async (channel) => act(channel),
    publish: (act) => async (channel, body) => act(channel, body),
  },
  'plain returns': {
    subscribe: (act) => (channel) => act(channel),
    publish: (act) => (channel, body) => act(channel, body),
  },
};

function finish(action, done) {
  try {
    action();
  } catch (error) {
    return done(error);
  }
  done(null, 1);
}

describe.each(Object.entries(STYLES))('a hand-made client with %s', (_, style) => {
  function handMade() {
    const events = new EventEmitter();
    const channels = new Set<string>();
    const allowed = (channel) => {
      if (channel === 'forbidden') throw new Error('Not allowed');
      return channel;
    };
    const client = {
      subscribe: style.subscribe((channel) => channels.add(allowed(channel))),
      publish: style.publish(
        (channel, body) => channels.has(allowed(channel)) && events.emit('message', channel, body),
      ),
      unsubscribe: (channel) => channels.delete(channel),
      on: (event, listener) => events.on(event, listener),
      quit: vi.fn(),
    };
    return {
      client,
      channels,
      pubsub: new RedisPubSub({ publisher: client, subscriber: client, onEvent() {} }),
    };
  }

  test('subscribes, publishes in order, unsubscribes and quits', async () => {
    const { client, channels, pubsub } = handMade();
    const [a, b] = await Promise.all([listen(pubsub, 'a'), listen(pubsub, 'b')]);
    await Promise.all([publishAll(pubsub, 'a', [1, 2, 3]), pubsub.publish('b', 4)]);
    expect([await a.got(3), await b.got(1)]).toEqual([[1, 2, 3], [4]]);
    for (const { id } of [a, b]) pubsub.unsubscribe(id);
    await until(() => channels.size === 0);
    await pubsub.close();
    expect(client.quit).toHaveBeenCalledOnce();
  });

  test('fails only the call that it refuses, and names a method that it lacks', async () => {
    const { pubsub } = handMade();
    const [refused, listener] = await Promise.all([
      rejection(listen(pubsub, 'forbidden')),
      listen(pubsub, 'a'),
    ]);
    expect(refused.code).toBe('SUBSCRIBE_REFUSED');
    const [failed] = await Promise.all([rejection(pubsub.publish('forbidden', 1)), pubsub.publish('a', 2)]);
    expect([failed.code, await listener.got(1)]).toEqual(['PUBLISH_REFUSED', [2]]);
    const lacking = await rejection(listen(pubsub, 'a*', { pattern: true }));
    expect(lacking.cause.message).toContain('no psubscribe method');
    await pubsub.close();
  });
});

describe('in place of the ioredis module', () => {
  const require = createRequire(__filename);
  const real = require('ioredis');
  const cached = require.cache[require.resolve('ioredis')]!;
  afterEach(() => void (cached.exports = real));

  test.each([
    ['the class itself', RedisMock],
    ['a default export', { default: RedisMock }],
    ['a named export', { Redis: RedisMock }],
  ])('%s publishes and subscribes', async (_, mock) => {
    cached.exports = mock;
    // Lazy, so that a real client would connect to nothing before the check below.
    const pubsub = new RedisPubSub({ connection: { lazyConnect: true } });
    expect(pubsub.getPublisher()).toBeInstanceOf(RedisMock);
    const listener = await listen(pubsub, 'room');
    await publishAll(pubsub, 'room', [1, Buffer.from('1'), 2]);
    expect(await listener.got(3)).toEqual([1, 1, 2]);
    await pubsub.close();
  });
});

test("ioredis-mock's Cluster publishes and subscribes", async () => {
  const cluster = () => new RedisMock.Cluster([{ host: '127.0.0.1', port: 1 }]);
  const pubsub = new RedisPubSub({ publisher: cluster(), subscriber: cluster() });
  const listener = await listen(pubsub, 'room');
  await pubsub.publish('room', 1);
  expect(await listener.got(1)).toEqual([1]);
  await pubsub.close();
});
