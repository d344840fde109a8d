import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { expect, it, onTestFinished } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { ROOT } from '../../devkit/run';
import { rig } from './cache-rig';
import { ENTRIES } from './fixtures/cache-format-1';

/** Each key's fields, with one character for each byte. */
const stored = JSON.parse(readFileSync(join(ROOT, 'test/loaders/fixtures/cache-format-1.json'), 'utf8'));

it('reads format 1 as hits, and writes the same bytes', async () => {
  const server = await startRedis();
  const client = new Redis(server.port, server.host);
  onTestFinished(() => (client.disconnect(), server.stop()));
  for (const [key, fields] of Object.entries<Record<string, string>>(stored)) {
    for (const [field, text] of Object.entries(fields))
      await client.hset(key, field, Buffer.from(text, 'latin1'));
  }
  for (const { options, scope, key, value } of ENTRIES) {
    const { cache, batch } = rig(client, options);
    expect(await cache.wrap(batch, scope)([key])).toEqual([value]);
    await cache.set(key, value, scope);
  }
  expect((await client.keys('*')).sort()).toEqual(Object.keys(stored));
  for (const key of Object.keys(stored)) {
    expect((await client.hgetBuffer(key, 'entry'))?.toString('latin1')).toBe(stored[key].entry);
  }
});
