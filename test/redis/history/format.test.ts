// fixtures/format-1.json is what format 1 put into Redis and gave to clients. Every later version must open it,
// so it is never regenerated: a new format gets a file of its own.
import Redis from 'ioredis';
import { describe, expect, test } from 'vitest';
import { type RedisServer, startRedis } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';
import { cursorOf } from '../../../src';
import { checksumsOf } from '../../../src/redis/history/markers';
import { listen, open, publishAll, take } from '../../support/messages';
import { addressOf, owned, started } from '../faults/rig';
import { durable } from './fault-rig';
import fixture from './fixtures/format-1.json';

const { prefix, keyPrefix, payloads, streams, hashes, published, checksums, cursors } = fixture;
/** The fixture's entries must never be too old to keep. */
const CENTURY_MS = 100 * 365 * 86_400_000;

async function setUp() {
  const server = await started(startRedis());
  const connection = { ...addressOf(server), keyPrefix };
  const { pubsub } = durable({ connection, prefix, durable: { ttl: CENTURY_MS } });
  return { server, pubsub, client: owned(new Redis(addressOf(server))) };
}

async function loadStreams(server: RedisServer) {
  for (const [key, entries] of Object.entries(streams))
    for (const entry of entries) await server.call('XADD', key, ...entry.flat());
}

async function loadHashes(server: RedisServer) {
  for (const [key, fields] of Object.entries(hashes))
    await server.call('HSET', key, ...Object.entries(fields).flat());
}

async function loaded() {
  const rig = await setUp();
  await Promise.all([loadStreams(rig.server), loadHashes(rig.server)]);
  return rig;
}

describe('format 1', () => {
  test('each cursor resumes at its place, and the history goes on', async () => {
    const { pubsub } = await loaded();
    expect(await pubsub.position('orders')).toBe(cursors.each.at(-1));
    await pubsub.publish('orders', { id: 4 });
    for (const [place, after] of [cursors.origin, ...cursors.each].entries()) {
      const values = await take(pubsub.asyncIterator('orders', { after }), 4 - place);
      expect(values).toEqual([...payloads.slice(place), { id: 4 }]);
      expect(values.slice(0, -1).map(cursorOf)).toEqual(cursors.each.slice(place));
    }
  });

  test('a cursor of two topics, one of them empty, resumes both', async () => {
    const { pubsub } = await loaded();
    const iterator = await open(pubsub, ['orders', 'empty'], { after: cursors.both });
    expect(await take(iterator, 3)).toEqual(payloads);
    await pubsub.publish('empty', 'first');
    expect(await take(iterator, 1)).toEqual(['first']);
  });

  test('a stream is read without its hash', async () => {
    const { server, pubsub } = await setUp();
    await loadStreams(server);
    expect(await take(pubsub.asyncIterator('orders', { after: cursors.origin }), 3)).toEqual(payloads);
  });

  test.each([
    ['without checksums', ['', '']],
    ['with checksums', checksums],
  ])('markers %s give live messages their cursors', async (_, checks) => {
    const { server, pubsub, client } = await setUp();
    const state = Object.keys(hashes).find((key) => key.endsWith(':orders'))!;
    await server.call('HSET', state, 'head', cursors.origin.split('.')[2]);
    const listener = await listen(pubsub, 'orders');
    const unused = [...checks];
    const commands = published.map(([channel, body]) => [
      'publish',
      channel,
      channel.includes(':markers:') ? body + unused.shift() : body,
    ]);
    await client.multi(commands).exec();
    expect(await listener.got(3)).toEqual(payloads);
    expect(listener.messages.map(cursorOf)).toEqual(cursors.each);
  });

  test('is what this version writes', async () => {
    const { server, pubsub, client } = await setUp();
    const heard: string[][] = [];
    client.on('pmessage', (_, channel, body) => heard.push([channel, body]));
    await client.psubscribe('*');
    const both = await pubsub.position(['orders', 'empty']);
    await publishAll(pubsub, 'orders', payloads.slice(0, 2));
    await pubsub.publish('orders', payloads[2]);
    await until(() => heard.length >= published.length);

    const keys = [...Object.keys(streams), ...Object.keys(hashes)];
    expect(new Set(await server.call('KEYS', '*'))).toEqual(new Set(keys));
    for (const [key, entries] of Object.entries(streams))
      expect(shapeOf(await server.call('XRANGE', key, '-', '+'))).toBe(shapeOf(entries));
    for (const [key, fields] of Object.entries(hashes))
      expect(shapeOf(await server.call('HGETALL', key))).toBe(shapeOf(Object.entries(fields).flat()));
    expect(shapeOf(heard)).toBe(shapeOf(published));
    expect(shapeOf(both)).toBe(shapeOf(cursors.both));
    expect(checksumsOf(payloads.map((payload) => JSON.stringify(payload)))).toBe(checksums.join(''));
  });
});

/** The JSON of a value, without what differs from run to run: writers' ids, times and tags. */
function shapeOf(value: unknown): string {
  return JSON.stringify(value)
    .replaceAll(/writer:[\w-]{12}/g, 'WRITER')
    .replaceAll(/\d{13}/g, 'TIME')
    .replaceAll(/(?<=-|"v1",")[a-z\d]{6}\b/g, 'TAG');
}
