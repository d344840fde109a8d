import { describe, expect, test } from 'vitest';
import { startRedis } from '../../../devkit/redis-server';
import { startStableName } from '../../../devkit/stable-name';
import { listen, publishAll, range, rejection } from '../../support/messages';
import { addressOf, expectFlow, started, watched } from './rig';
import { ALL_CLIENTS } from './wrapped-clients';

const LARGE = 'x'.repeat(3 * 2 ** 20);
const KINDS: [string, object][] = [
  ['plain', {}],
  ['durable', { durable: { topics: true } }],
];

async function behindProxy() {
  const proxy = await started(startStableName(await started(startRedis())));
  return { proxy, connection: addressOf(proxy) };
}

describe.each(['proto-max-bulk-len', 'client-query-buffer-limit'])('over %s', (limit) => {
  test.each(ALL_CLIENTS)('a message fails alone, with %s', async (_, clients) => {
    const server = await started(startRedis({ args: [`--${limit}`, '1mb'] }));
    const { pubsub, events } = watched(clients(addressOf(server)));
    const listener = await listen(pubsub, 'news');
    const before = publishAll(pubsub, 'news', range(20));
    const failure = rejection(pubsub.publish('news', LARGE));
    await Promise.all([before, publishAll(pubsub, 'news', range(20, 20))]);
    expect((await failure).cause.message).toMatch(/bulk.len/);
    await expectFlow(pubsub, 'news', listener);
    expect([...new Set(listener.messages)].slice(0, -1)).toEqual(range(40));
    expect(events('disconnected').length).toBeLessThan(12);
  });

  test('a durable message fails, and other topics go on', async () => {
    const server = await started(startRedis({ args: [`--${limit}`, '1mb'] }));
    const { pubsub } = watched({ connection: addressOf(server), durable: { topics: true } });
    const listener = await listen(pubsub, 'other');
    const failure = rejection(pubsub.publish('order', LARGE));
    await Promise.all([publishAll(pubsub, 'other', range(20)), pubsub.publish('order', 'next')]);
    expect((await failure).cause.message).toMatch(/bulk.len/);
    expect(await listener.got(20)).toEqual(range(20));
  });
});

test('a subscription at which a proxy disconnects is refused alone', async () => {
  const { proxy, connection } = await behindProxy();
  proxy.closeOn = (chunk) => chunk.includes('forbidden');
  const { pubsub } = watched({ connection });
  const [error, listener] = await Promise.all([
    rejection(listen(pubsub, 'forbidden')),
    listen(pubsub, 'news'),
  ]);
  expect(error).toMatchObject({ code: 'SUBSCRIBE_REFUSED', message: expect.stringContaining('closed') });
  await listen(pubsub, 'later');
  await expectFlow(pubsub, 'news', listener);
});

describe.each(KINDS)('a %s publish', (_, options) => {
  test('at which a proxy disconnects is given up', async () => {
    const { proxy, connection } = await behindProxy();
    proxy.closeOn = (chunk) => chunk.includes('forbidden');
    const { pubsub } = watched({ connection, ...options });
    const [error] = await Promise.all([rejection(pubsub.publish('a', 'forbidden')), pubsub.publish('b', 1)]);
    expect(error.code).toBe('PUBLISH_UNCONFIRMED');
    expect(error.cause.message).toContain('closed the connection');
  });

  test('survives a run of cuts that strike it in flight, and then an outage', async () => {
    const { proxy, connection } = await behindProxy();
    const { pubsub } = watched({ connection: { ...connection, retryStrategy: () => 5 }, ...options });
    const listener = await listen(pubsub, 'news');
    let [cuts, refusals] = [8, 20];
    proxy.closeOn = (chunk) => (cuts > 0 ? chunk.includes('innocent') && cuts-- > 0 : refusals-- > 0);
    await pubsub.publish('news', 'innocent');
    expect([cuts, await listener.got(1)]).toEqual([0, ['innocent']]);
  });
});

test('a large publish survives any number of reconnects that the server did not cause', async () => {
  const { proxy, connection } = await behindProxy();
  const { pubsub, connected } = watched({ connection });
  await connected();
  const cut = new Set();
  proxy.closeOn = (chunk) => {
    const { stream } = pubsub.getPublisher() as any;
    if (!chunk.includes('$4\r\nnews') || cut.size === 8) return false;
    cut.add(stream.destroy());
    return false;
  };
  await pubsub.publish('news', LARGE);
  expect(cut.size).toBe(8);
});
