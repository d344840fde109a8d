import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { range } from '../support/messages';
import { request, SEND, watch } from './clients';
import { DRAINED, type Examples, type Instance } from './examples';
import { type Gate, startGate } from './gate';

/** Pothos's example yields a room's state and not its events, so it can't take the tests of the other servers. */
export function testPothos(examples: () => Examples) {
  let redis: RedisServer;
  let gate: Gate;
  let reader: Instance;
  let writer: Instance;

  beforeAll(async () => {
    redis = await startRedis();
    gate = await startGate(redis);
    [reader, writer] = await Promise.all([
      examples().start('pothos', gate.url),
      examples().start('pothos', redis.url),
    ]);
  });

  afterAll(async () => {
    await Promise.all([reader?.stop(), writer?.stop()]);
    await Promise.all([gate?.stop(), redis?.stop()]);
  });

  const send = (room: string, text: string) => request(writer.url, 'ws', SEND, { room, author: 'ada', text });
  const held = async () => (await request(reader.url, 'ws', '{ subscriptions }')).subscriptions;
  const channels = () => redis.call<string[]>('PUBSUB', 'CHANNELS', 'room:*');

  async function untilNothingIsSubscribed() {
    await until(async () => (await held()) === 0, 'the server to hold no subscription');
    await until(async () => (await channels()).length === 0, 'Redis to hold no subscription');
  }
  beforeEach(untilNothingIsSubscribed);

  const open = (room: string) => watch(reader.url, `subscription { latest(room: "${room}") { text } }`);
  const shows = ({ log }, text: string) =>
    until(() => log.at(-1)?.latest?.text === text, `"${text.slice(0, 9)}"`);

  /** The second result follows Redis's confirmation, so every later one is the work of a published event. */
  async function join(room: string) {
    const client = open(room);
    await until(() => client.log.length === 2, 'the subscription to be confirmed');
    return client;
  }

  test.each(['unsubscribe', 'disconnect'])(
    'runs the query again after a change on another instance, and leaves nothing subscribed at %s',
    async (leave) => {
      const client = await join(leave);
      await send(leave, 'hello');
      await shows(client, 'hello');
      expect(client.log).toEqual([{ latest: null }, { latest: null }, { latest: { text: 'hello' } }]);
      client[leave]();
      await untilNothingIsSubscribed();
    },
  );

  test('shows a change that was made before Redis had confirmed', async () => {
    const holding = gate.hold('SUBSCRIBE');
    const client = open('early');
    const release = await holding;
    await send('early', 'unheard');
    release();
    await shows(client, 'unheard');
  });

  test('stores no message for as long as its announcement is kept from Redis', async () => {
    const client = await join('held');
    const holding = gate.hold('PUBLISH');
    const sending = request(reader.url, 'ws', SEND, { room: 'held', author: 'ada', text: 'both' });
    const release = await holding;
    const stored = await redis.call('GET', 'latest:held').finally(release);
    expect(stored).toBeNull();
    await sending;
    await shows(client, 'both');
  });

  test('leaves nothing subscribed if the client leaves before Redis has confirmed', async () => {
    const holding = gate.hold('SUBSCRIBE');
    const client = open('hasty');
    const release = await holding;
    client.disconnect();
    await until(async () => (await held()) === 0, 'the server to see the client go');
    release();
    await join('later');
    await expect.poll(channels, { timeout: 10_000 }).toEqual(['room:later']);
  });

  test('tells a client of REVOKED', async () => {
    const client = await join('revoked');
    const admin = new RedisPubSub({ connection: redis.url });
    onTestFinished(() => admin.close().then(() => {}));
    await admin.revoke('readers:revoked');
    await until(() => client.log.length > 2, 'the error');
    expect(client.log.slice(2)).toEqual(['REVOKED']);
  });

  test('ends the subscription of a client that stops reading', async () => {
    const stalled = await join('flood');
    stalled.sockets[0].pause();
    await send('flood', 'x'.repeat(2 * 1024 * 1024));
    // The kernel's buffers fill first, so how many events it takes depends on the machine.
    for (let round = 0; round < 500 && (await held()) === 1; round++)
      await Promise.all(range(10).map(() => redis.call('PUBLISH', 'room:flood', '{}')));
    expect(await held()).toBe(0);
    stalled.sockets[0].resume();
    await until(() => stalled.log.includes('QUEUE_OVERFLOW'), 'the stalled client to be told');
  });

  // Last, because it ends both instances.
  test('exits by itself at SIGTERM, without telling a client that its subscription is complete', async () => {
    const client = await join('closing');
    for (const instance of [reader, writer]) {
      instance.process.signal('SIGTERM');
      await until(() => !instance.process.running, 'the process to exit');
      expect(await instance.output()).toContain(DRAINED);
    }
    await until(() => client.log.length > 2, 'the client to notice');
    expect(client.log).not.toContain('complete');
  });
}
