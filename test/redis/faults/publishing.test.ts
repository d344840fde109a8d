import { describe, expect, test } from 'vitest';
import { until } from '../../../devkit/until';
import { listen, publishAll, range, rejection } from '../../support/messages';
import { callsOf, CLIENTS, expectFlow, serverAndRelay, watched, WRAPPED_CLIENTS } from './rig';

const codesOf = (errors) => errors.map(({ code }) => code).filter((code) => code?.startsWith('PUBLISH_'));

describe.each([...CLIENTS, ...WRAPPED_CLIENTS])('with %s', (_, clients) => {
  test('publishes wait for Redis to come back, and go out in order', async () => {
    const { server, relay, direct, relayed } = await serverAndRelay();
    const listener = await listen(watched({ connection: direct }).pubsub, 'n');
    const { pubsub, connected, disconnected } = watched(clients(relayed));
    await connected();
    relay.vanish();
    relay.cut();
    await disconnected();
    const published = publishAll(pubsub, 'n', range(100));
    expect(pubsub.stats().pending).toBe(100);
    relay.heal();
    relay.cut();
    await published;
    expect(await listener.got(100)).toEqual(range(100));
    expect(await callsOf(server, 'publish')).toBe(100);
  });

  test('PUBLISH_TIMEOUT is an event, even unawaited, and the message is never sent', async () => {
    const { server, direct } = await serverAndRelay();
    const { pubsub, events, errors, connected, disconnected } = watched({
      ...clients(direct),
      publishTimeout: 300,
    });
    await connected();
    await server.kill();
    await disconnected();
    void pubsub.publish('unawaited', 1);
    const error = await rejection(pubsub.publish('awaited', 2));
    expect(error).toMatchObject({ code: 'PUBLISH_TIMEOUT', cause: { code: 'ECONNREFUSED' } });
    expect(codesOf(errors())).toEqual(['PUBLISH_TIMEOUT', 'PUBLISH_TIMEOUT']);
    expect(events('error').flatMap(({ topic }) => topic ?? [])).toEqual(['unawaited', 'awaited']);
    expect(pubsub.stats()).toMatchObject({ pending: 0, pendingBytes: 0, published: 0 });

    await server.start();
    await connected();
    await pubsub.publish('later', 3);
    expect(await callsOf(server, 'publish')).toBe(1);
  });

  test('a publish that is never answered is PUBLISH_UNCONFIRMED, and is not sent after that', async () => {
    const { server, relay, relayed } = await serverAndRelay();
    const { pubsub, errors, connected, disconnected } = watched({ ...clients(relayed), publishTimeout: 300 });
    await connected();
    relay.dropReplies();
    expect(await rejection(pubsub.publish('n', 1))).toMatchObject({ code: 'PUBLISH_UNCONFIRMED' });
    expect(codesOf(errors())).toEqual(['PUBLISH_UNCONFIRMED']);

    relay.heal();
    relay.cut();
    await disconnected();
    await connected();
    await pubsub.publish('n', 2);
    expect(await callsOf(server, 'publish')).toBe(2);
  });

  test('unanswered publishes are sent once more, in order and before later ones', async () => {
    const { relay, direct, relayed } = await serverAndRelay();
    const listener = await listen(watched({ connection: direct }).pubsub, 'n');
    const { pubsub, connected } = watched(clients(relayed));
    await connected();
    relay.dropReplies();
    const first = publishAll(pubsub, 'n', range(50));
    await listener.got(50);
    relay.heal();
    relay.cut();
    await Promise.all([first, publishAll(pubsub, 'n', range(50, 50))]);
    expect(await listener.got(150)).toEqual([...range(50), ...range(100)]);
    expect(pubsub.stats()).toMatchObject({ published: 100, pending: 0 });
  });
});

test('past maxPendingBytes a publish rejects at once, until the others are answered', async () => {
  const { server, direct } = await serverAndRelay();
  const { pubsub, errors, connected } = watched({ connection: direct, maxPendingBytes: 1000 });
  await connected();
  server.freeze();
  const body = Buffer.alloc(250);
  const accepted = publishAll(pubsub, 'n', [body, body, body, body]);
  const error = await rejection(pubsub.publish('n', 1));
  expect(error.code).toBe('TOO_MANY_PENDING');
  expect(errors()).toEqual([error]);
  expect(pubsub.stats()).toMatchObject({ pending: 4, pendingBytes: 1000 });

  server.thaw();
  await accepted;
  await pubsub.publish('n', body);
  expect(await callsOf(server, 'publish')).toBe(5);
});

test('empty messages cannot pile up without a bound either', async () => {
  const { server, direct } = await serverAndRelay();
  await server.kill();
  const { pubsub, errors } = watched({ connection: direct, maxPendingBytes: 1000, publishTimeout: 50 });
  for (let n = 0; n < 5000; n++) void pubsub.publish('n', Buffer.alloc(0));
  expect(pubsub.stats().pending).toBeLessThan(5000);
  expect(errors()[0].code).toBe('TOO_MANY_PENDING');
});

test('at maxmemory messages still flow, and a new subscription works or is told why not', async () => {
  const { server, direct } = await serverAndRelay(['--maxmemory-policy', 'noeviction']);
  const { pubsub, errors } = watched({ connection: direct });
  const listener = await listen(pubsub, 'news');
  await server.call('CONFIG', 'SET', 'maxmemory', 1);
  await expect(server.call('SET', 'key', 1)).rejects.toThrow('OOM');
  await expectFlow(pubsub, 'news', listener);

  // Only recent versions of Redis count a subscription as a use of memory.
  const [[, , flags]] = await server.call('COMMAND', 'INFO', 'subscribe');
  const refusal = { code: 'SUBSCRIBE_REFUSED', message: expect.stringContaining('maxmemory') };
  const expected = flags.includes('denyoom') ? [refusal] : [];
  expect(
    await listen(pubsub, 'new').then(
      () => [],
      (error) => [error],
    ),
  ).toMatchObject(expected);
  expect(errors()).toMatchObject(expected);
  await expectFlow(pubsub, 'news', listener);
});

test('a subscription that is cut at maxmemory comes back with a gap', async () => {
  const { server, direct } = await serverAndRelay(['--maxmemory-policy', 'noeviction']);
  const { pubsub, errors, gaps } = watched({ connection: direct });
  const listener = await listen(pubsub, 'news');
  await server.call('CONFIG', 'SET', 'maxmemory', 1);
  await server.call('CLIENT', 'KILL', 'TYPE', 'pubsub');
  await until(() => errors().length + gaps().topics.length > 0, 'an answer to subscribing again');
  await server.call('CONFIG', 'SET', 'maxmemory', 0);
  await until(() => gaps().topics.includes('news'), 'the gap');
  await expectFlow(pubsub, 'news', listener);
});

test('work waits for a server that is busy with a script', async () => {
  const { server, direct } = await serverAndRelay(['--lua-time-limit', '10']);
  const { pubsub, errors, connected } = watched({ connection: direct });
  const listener = await listen(pubsub, 'n');
  await connected();
  const script = rejection(server.call('EVAL', 'while true do end', 0));
  await until(() =>
    server.call('PING').then(
      () => false,
      ({ message }) => message.startsWith('BUSY'),
    ),
  );
  const published = publishAll(pubsub, 'n', range(20));
  const late = listen(pubsub, 'late');
  await until(() => errors().some(({ message }) => message.startsWith('BUSY')));
  await server.call('SCRIPT', 'KILL');
  await Promise.all([script, published]);
  expect(await listener.got(20)).toEqual(range(20));
  await expectFlow(pubsub, 'late', await late);
});
