import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { generate } from 'selfsigned';
import { describe, expect, onTestFinished, test } from 'vitest';
import { reservePort } from '../../../devkit/ports';
import type { RedisServer } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';
import { listen, open, rejection } from '../../support/messages';
import { CLIENTS, expectFlow, expectHidden, HEARTBEAT, heartbeats, serverAndRelay, watched } from './rig';

const PASSWORD = 'right-s3cret';
const WRONG = 'wrong-s3cret';
const COMMANDS = [
  '+publish',
  '+subscribe',
  '+unsubscribe',
  '+psubscribe',
  '+punsubscribe',
  '+ping',
  '+info',
  '+quit',
];

async function serverWithUser(...channels: string[]) {
  const { server, direct } = await serverAndRelay();
  await server.call('ACL', 'SETUSER', 'app', 'on', `>${PASSWORD}`, ...COMMANDS);
  await allow(server, channels);
  return { server, login: { ...direct, username: 'app', password: PASSWORD } };
}

const allow = (server: RedisServer, channels: string[]) =>
  server.call('ACL', 'SETUSER', 'app', 'resetchannels', ...channels.map((channel) => `&${channel}`));

async function untilLoginsFailed(server: RedisServer, count: number) {
  // The entries of the ACL log start with a count, and equal failures share one.
  await until(async () => (await server.call('ACL', 'LOG'))[0]?.[1] >= count, `${count} failed logins`);
}

describe.each(CLIENTS)('with %s', (_, clients) => {
  test('a user with only the pub/sub commands works, heartbeat included', async () => {
    const { server, login } = await serverWithUser('*');
    const { pubsub, log } = watched({ ...clients(login), heartbeat: HEARTBEAT });
    const listener = await listen(pubsub, 'room.*', { pattern: true });
    await heartbeats(server, 2);
    await expectFlow(pubsub, 'room.1', listener);
    expect(log.map(({ type }) => type)).toEqual(['connected', 'connected']);
  });

  test('a channel that the ACL lacks is refused alone', async () => {
    const { login } = await serverWithUser('a', 'c');
    const { pubsub, log } = watched(clients(login));
    const [a, refused, c] = await Promise.all([
      listen(pubsub, 'a'),
      rejection(listen(pubsub, 'b')),
      listen(pubsub, 'c'),
    ]);
    expect(refused).toMatchObject({ code: 'SUBSCRIBE_REFUSED', message: expect.stringMatching(/"b".*ACL/) });
    const unpublished = rejection(pubsub.publish('b', 'private payload'));
    await expectFlow(pubsub, 'a', a);
    await expectFlow(pubsub, 'c', c);
    expect(await unpublished).toMatchObject({
      code: 'PUBLISH_REFUSED',
      message: expect.stringContaining('ACL'),
    });
    expectHidden('private payload', log);
    expectHidden(PASSWORD, log);
  });

  test('a channel that the ACL loses ends its own subscriptions, and the others go on', async () => {
    const { server, login } = await serverWithUser('kept', 'lost', 'kept.*', 'lost.*');
    const { pubsub, events, gaps, gapOn } = watched(clients(login));
    const kept = await listen(pubsub, 'kept');
    const keptPattern = await listen(pubsub, 'kept.*', { pattern: true });
    const callback = await listen(pubsub, 'lost');
    const iterators = [await open(pubsub, 'lost'), await open(pubsub, 'lost.*', { pattern: true })];

    await allow(server, ['kept', 'kept.*']);
    for (const iterator of iterators)
      expect((await rejection(iterator.next())).code).toBe('SUBSCRIBE_REFUSED');
    await Promise.all([gapOn('kept'), gapOn('kept.*')]);
    await expectFlow(pubsub, 'kept', kept);
    await expectFlow(pubsub, 'kept.1', keptPattern);
    expect(gaps()).toEqual({ topics: ['kept'], patterns: ['kept.*'] });
    const refusals = events('error').filter(({ error }) => error.code === 'SUBSCRIBE_REFUSED');
    expect(refusals.map(({ topic }): string => topic).toSorted()).toEqual(['lost', 'lost.*']);
    pubsub.unsubscribe(callback.id);
    expect(pubsub.stats().subscriptions).toBe(2);

    await allow(server, ['*']);
    await expectFlow(pubsub, 'lost', await listen(pubsub, 'lost'));
  });

  test('a wrong password is one error for each role, refuses work, and shows nowhere', async () => {
    const { server, login } = await serverWithUser('*');
    const told: unknown[] = [];
    const { pubsub, log, errors } = watched({
      ...clients({ ...login, password: WRONG }),
      connectionListener: (error) => told.push(error),
    });
    await untilLoginsFailed(server, 6);
    expect(errors().map(({ message }) => message.split(' ')[0])).toEqual(['WRONGPASS', 'WRONGPASS']);

    const refusals = await Promise.all([rejection(listen(pubsub, 'a')), rejection(pubsub.publish('a', 1))]);
    expect(refusals.map(({ code }) => code)).toEqual(['SUBSCRIBE_REFUSED', 'PUBLISH_REFUSED']);
    for (const { message } of refusals) expect(message).toContain('password');
    expectHidden(WRONG, [log, told, refusals]);
  });

  test('a missing password refuses work', async () => {
    const { direct } = await serverAndRelay(['--requirepass', PASSWORD]);
    const { pubsub } = watched(clients(direct));
    const refusals = await Promise.all([rejection(listen(pubsub, 'a')), rejection(pubsub.publish('a', 1))]);
    expect(refusals.map(({ code }) => code)).toEqual(['SUBSCRIBE_REFUSED', 'PUBLISH_REFUSED']);
    for (const { message } of refusals) expect(message).toContain('password');
  });

  test('a subscription outlasts a password that is wrong for a while', async () => {
    const { server, login } = await serverWithUser('*');
    const { pubsub, log, gapOn, connected } = watched(clients(login));
    const listener = await listen(pubsub, 'news');
    await server.call('ACL', 'SETUSER', 'app', 'resetpass', '>another');
    await server.call('CLIENT', 'KILL', 'USER', 'app');
    await untilLoginsFailed(server, 2);
    await server.call('ACL', 'SETUSER', 'app', `>${PASSWORD}`);
    await gapOn('news');
    await connected();
    await expectFlow(pubsub, 'news', listener);
    expectHidden(PASSWORD, log);
  });
});

describe('over TLS', () => {
  async function serverWithTls() {
    const dir = await mkdtemp(join(tmpdir(), 'pubsub-'));
    const { port, release } = await reservePort();
    onTestFinished(() => rm(dir, { recursive: true }).then(release));
    const pems = await generate([{ name: 'commonName', value: 'test' }], {
      keyType: 'ec',
      algorithm: 'sha256',
      extensions: [{ name: 'subjectAltName', altNames: [{ type: 7, ip: '127.0.0.1' }] }],
    });
    const [cert, key] = [join(dir, 'cert.pem'), join(dir, 'key.pem')];
    await Promise.all([writeFile(cert, pems.cert), writeFile(key, pems.private)]);
    const files = ['--tls-cert-file', cert, '--tls-key-file', key];
    const { server } = await serverAndRelay(['--tls-port', `${port}`, '--tls-auth-clients', 'no', ...files]);
    return { server, address: { host: server.host, port }, ca: pems.cert };
  }

  test('the heartbeat keeps an idle connection, and replaces a silent one', async () => {
    const { server, address, ca } = await serverWithTls();
    const { pubsub, events, gapOn, disconnected } = watched({
      connection: { ...address, tls: { ca } },
      heartbeat: HEARTBEAT,
    });
    const listener = await listen(pubsub, 'news');
    await heartbeats(server, 3);
    expect(events('disconnected')).toEqual([]);
    server.freeze();
    await disconnected();
    server.thaw();
    await gapOn('news');
    await expectFlow(pubsub, 'news', listener);
  });

  test('a certificate that is not trusted is the cause of a failed publish', async () => {
    const { address } = await serverWithTls();
    const connection = { ...address, password: PASSWORD, tls: {} };
    const { pubsub, log, errors } = watched({ connection, publishTimeout: 100 });
    await until(() => errors().length === 2);
    expect(await rejection(pubsub.publish('news', 1))).toMatchObject({
      code: 'PUBLISH_TIMEOUT',
      cause: { code: 'DEPTH_ZERO_SELF_SIGNED_CERT' },
    });
    expect(errors()).toHaveLength(3);
    expectHidden(PASSWORD, log);
  });
});
