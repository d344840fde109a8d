import { existsSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { run } from '../../devkit/run';
import { pack } from './pack';
import { createProject } from './project';

test('npx runs the command without graphql, and its exit code tells of a problem', async () => {
  const [temp, redis] = await Promise.all([mkdtemp(join(tmpdir(), 'command-')), startRedis()]);
  onTestFinished(async () => {
    await Promise.all([redis.stop(), rm(temp, { recursive: true })]);
  });
  const project = await createProject(join(temp, 'project'), [await pack(temp)]);
  // npm installs graphql as a peer of graphql-subscriptions.
  await rm(join(project, 'node_modules/graphql'), { recursive: true, force: true });
  expect(existsSync(join(project, 'node_modules/.bin/graphql-redis-pubsub'))).toBe(true);
  const options = { cwd: project, env: { ...process.env, REDIS_URL: redis.url } };
  const command = (...args: string[]) => run('npx', ['--no', '--', 'graphql-redis-pubsub', ...args], options);

  expect(await command('--help')).toContain('doctor');
  expect(await command('doctor', '--features', 'presence')).toContain('No problem was found');
  await expect(command('doctor', '--features', 'durable')).rejects.toThrow(/exited with 1.*NO_PERSISTENCE/s);
  await expect(command('inspect')).rejects.toThrow(/exited with 1.*No server answered/s);
  await expect(command('tail')).rejects.toThrow(/exited with 2.*needs a topic/s);
}, 300_000);
