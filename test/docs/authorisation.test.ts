import { once } from 'node:events';
import { buildSchema } from 'graphql';
import { createClient } from 'graphql-ws';
import { SignJWT } from 'jose';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { codeOf } from '../contract/durable-support';
import { importSample } from '../support/samples';

const PAGE = 'docs/authorisation.md';

test("the first sample ends a removed member's subscription from another server, and refuses their next", async () => {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  vi.stubEnv('REDIS_URL', redis.url);
  onTestFinished(() => void vi.unstubAllEnvs());
  const members = new Set(['ann']);
  const database = {
    isMember: async (id) => members.has(id),
    deleteMembership: async (id) => members.delete(id),
  };
  const [here, there] = [
    await importSample(PAGE, 'Authorisation', database),
    await importSample(PAGE, 'Authorisation', database),
  ];
  onTestFinished(() => Promise.all([here.pubsub.close(), there.pubsub.close()]).then(() => {}));
  const user = { id: 'ann', tokenExpiresAt: new Date(Date.now() + 60_000) };
  const subscribe = () =>
    here.resolvers.Subscription.projectChanged.subscribe(null, { project: 'p' }, { user });

  const iterator = subscribe();
  await iterator.ready();
  await there.pubsub.publish('project.p', 'before');
  expect((await iterator.next()).value).toBe('before');
  await there.resolvers.Mutation.removeMember(null, { userId: 'ann', project: 'p' });
  await there.pubsub.publish('project.p', 'after');
  expect([await codeOf(iterator.next()), await codeOf(subscribe().next())]).toEqual(['REVOKED', 'REVOKED']);
});

test('the JWT sample admits a valid token only, and closes the socket at its expiry and on a revocation', async () => {
  const [pubsub, secret] = [new MemoryPubSub(), crypto.getRandomValues(new Uint8Array(32))];
  const wsServer = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  await once(wsServer, 'listening');
  const schema = buildSchema('type Query { hello: String }');
  const isActive = async (id: string) => id !== 'gone';
  const { server } = await importSample(PAGE, 'Guarding a socket with a JWT', {
    schema,
    pubsub,
    wsServer,
    secret,
    isActive,
  });
  onTestFinished(() => server.dispose());

  const sign = (user: string, expiry: string, key = secret) =>
    new SignJWT().setProtectedHeader({ alg: 'HS256' }).setSubject(user).setExpirationTime(expiry).sign(key);
  /** Gives what happened to a socket with this token. */
  async function connect(signing: Promise<string> | undefined, onConnected = () => {}) {
    const log: unknown[] = [];
    createClient({
      url: `ws://127.0.0.1:${(wsServer.address() as any).port}`,
      webSocketImpl: WebSocket,
      connectionParams: { token: await signing },
      lazy: false,
      retryAttempts: 0,
      onNonLazyError: ({ code, reason }: any) => log.push(`${code} ${reason}`),
      on: { connected: () => (log.push('connected'), onConnected()) },
    });
    await until(() => String(log.at(-1)).startsWith('4'));
    return log;
  }

  const outcomes = await Promise.all([
    connect(undefined),
    connect(sign('ann', '1h', new Uint8Array(32))),
    connect(sign('gone', '1h')),
    connect(sign('bob', '1h'), () => void pubsub.revoke('user:bob')),
    connect(sign('ann', '3s')),
  ]);
  expect(outcomes).toEqual([
    ['4403 Forbidden'],
    ['4403 Forbidden'],
    ['4403 REVOKED'],
    ['connected', '4403 REVOKED'],
    ['connected', '4403 EXPIRED'],
  ]);
});
