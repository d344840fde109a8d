import { format } from 'node:util';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { importSample } from '../support/samples';

let redis: RedisServer;

beforeAll(async () => {
  redis = await startRedis();
  vi.stubEnv('REDIS_URL', redis.url);
});

afterAll(async () => {
  vi.unstubAllEnvs();
  await redis?.stop();
});

/** A new engine, as the sample under that heading makes it. */
async function engineOf(heading: string) {
  const { pubsub } = await importSample('docs/api.md', heading);
  onTestFinished(() => pubsub.close({ endIterators: true }));
  return pubsub;
}

async function listen(heading: string, topic: string, after?: string) {
  const iterator = (await engineOf(heading)).asyncIterator(topic, { after });
  await iterator.ready();
  return async () => (await iterator.next()).value;
}

const invoice = (n: number) => ({
  paidAt: new Date(1_700_000_000_123 + n),
  cents: 2n ** 70n + BigInt(n),
  lines: new Map([['café ☕', n]]),
  tags: new Set(['due']),
  note: undefined,
});

const scan = (n: number) => ({
  takenAt: new Date(1_700_000_000_123 + n),
  serial: 2n ** 62n + BigInt(n),
  // Every byte, so that the body is not valid UTF-8.
  image: Buffer.from(Array.from({ length: 256 }, (_, byte) => byte + n)),
});

describe.each([
  { name: 'superjson', plain: 'invoice.drafted', durable: 'invoice.paid', make: invoice },
  { name: 'msgpackr', plain: 'scan.previewed', durable: 'scan.saved', make: scan },
])('$name', ({ name, plain, durable, make }) => {
  const payloads = [1, 2, 3].map((n) => make(n));
  const publishAll = (pubsub, topic: string) =>
    Promise.all(payloads.map((payload) => pubsub.publish(topic, payload)));

  test.each([plain, durable])('carries what JSON would lose to another engine, on %s', async (topic) => {
    const next = await listen(name, topic);
    await publishAll(await engineOf(name), topic);
    for (const payload of payloads) expect(await next()).toStrictEqual(payload);
  });

  test('replays the same values from history, to an engine that starts later', async () => {
    const publisher = await engineOf(name);
    const after = await publisher.position(durable);
    await publishAll(publisher, durable);
    const next = await listen(name, durable, after);
    for (const payload of payloads) expect(await next()).toStrictEqual(payload);
  });
});

test.each([
  ['superjson', '{"cents":1}'],
  ['superjson', '{"json":1,"cents":1}'],
  ['superjson', '{}'],
  ['superjson', '[1]'],
  ['superjson', '7'],
  ['superjson', 'null'],
  ['msgpackr', '{"cents":1}'],
])('%s reports the plain JSON %s as DECODE_FAILED', async (name, body) => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  const next = await listen(name, 'plain');
  await redis.call('PUBLISH', 'plain', body);
  expect(await next()).toBe(body);
  expect(log.mock.calls.map((call) => call.at(-1).code)).toEqual(['DECODE_FAILED']);
  expect(format(...log.mock.calls[0]!)).not.toContain('cents');
});

test('msgpackr turns a Map into a plain object', async () => {
  const next = await listen('msgpackr', 'scan.previewed');
  await (await engineOf('msgpackr')).publish('scan.previewed', new Map([['a', 1]]));
  expect(await next()).toStrictEqual({ a: 1 });
});
