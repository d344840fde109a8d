import { expect, test } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { RedisPubSub } from '../../src';
import { connect } from '../graphql-ws/rig';
import { addressOf, started } from '../redis/faults/rig';
import fixture from '../redis/history/fixtures/format-1.json';
import { QUERY, resumable } from './rig';

const CENTURY_MS = 100 * 365 * 86_400_000;

test('a cursor of format 1 resumes a client, from the history that was stored with it', async () => {
  const { prefix, keyPrefix, streams, cursors } = fixture;
  const server = await started(startRedis());
  for (const [key, entries] of Object.entries(streams))
    for (const entry of entries) await server.call('XADD', key, ...entry.flat());
  const connection = { ...addressOf(server), keyPrefix };
  const { url } = await resumable({
    pubsub: new RedisPubSub({ connection, prefix, durable: { topics: true, ttl: CENTURY_MS } }),
    source: (pubsub) => pubsub.asyncIterator('orders', { map: ({ id }) => ({ n: id }) }),
  });

  const client = await connect(url);
  await client.init();
  client.subscribe('1', QUERY, { extensions: { resume: { version: 1, cursor: cursors.each[0] } } });
  await client.received(5);
  expect(client.frames.slice(2).map((frame) => JSON.parse(frame).payload)).toEqual([
    { extensions: { resume: { ready: true, cursor: cursors.each[0] } } },
    { data: { event: { n: 2 } }, extensions: { resume: { cursor: cursors.each[1] } } },
    { data: { event: { n: 3 } }, extensions: { resume: { cursor: cursors.each[2] } } },
  ]);
});
