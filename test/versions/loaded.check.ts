// Runs in every cell. Without it, a swap that stopped working would pass on the checkout's own versions.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, sep } from 'node:path';
import DataLoader from 'dataloader';
import { version as graphqlVersion } from 'graphql';
import { Redis } from 'ioredis';
import { Redis as Redis6 } from 'ioredis6';
import { expect, test } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { ROOT } from '../../devkit/run';
import { started } from '../redis/faults/rig';

const { node, info, libraries } = JSON.parse(process.env.CELL!);
const fromSource = createRequire(join(ROOT, 'src/index.ts'));

test(`runs on Node ${node}`, () => {
  expect(process.versions.node.split('.')[0]).toBe(`${node}`);
});

test(`starts a server with ${info}`, async () => {
  const server = await started(startRedis());
  expect(await server.call('INFO', 'server')).toContain(info);
});

test.each(Object.entries(libraries))('resolves %s to version %s', (name, version) => {
  const folder = join(ROOT, 'node_modules', name);
  expect(fromSource.resolve(name)).toContain(folder + sep);
  expect(JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')).version).toBe(version);
});

test('imports the copies that Node resolves', () => {
  expect(graphqlVersion).toBe(libraries.graphql);
  expect(Redis).toBe(fromSource('ioredis').Redis);
  expect(Redis6).toBe(fromSource('ioredis6').Redis);
  expect(DataLoader).toBe(fromSource('dataloader'));
});
