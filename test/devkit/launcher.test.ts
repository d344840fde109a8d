import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterEach, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { findRedis, ProgramNotFoundError } from '../../devkit/programs';
import { startCluster } from '../../devkit/redis-cluster';
import { startRedis } from '../../devkit/redis-server';
import { isRunning, ROOT } from '../../devkit/run';
import { until } from '../../devkit/until';

describe('finding a server', () => {
  const engine = async () => true;
  const noEngine = async () => false;
  let dir: string;
  let env: NodeJS.ProcessEnv;

  beforeEach(async () => {
    dir = await mkdtemp(join(tmpdir(), 'programs-'));
    env = { PATH: join(dir, 'bin'), CONDA_CACHE_DIR: join(dir, 'conda') };
  });
  afterEach(() => rm(dir, { recursive: true }));

  async function executable(name: string, script = '') {
    const path = join(dir, name);
    await mkdir(dirname(path), { recursive: true });
    await writeFile(path, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
    return path;
  }

  test('prefers the variable, then redis-server, valkey-server, a container and conda-forge', async () => {
    const conda = await executable('conda/redis-8/bin/redis-server');
    expect(await findRedis(env, noEngine)).toEqual({ binary: conda });
    expect(await findRedis(env, engine)).toEqual({ image: expect.stringMatching(/^redis:/) });
    expect(await findRedis({ ...env, NO_CONTAINERS: '1' }, engine)).toEqual({ binary: conda });
    const valkey = await executable('bin/valkey-server');
    expect(await findRedis(env, engine)).toEqual({ binary: valkey });
    const redis = await executable('bin/redis-server');
    expect(await findRedis(env, engine)).toEqual({ binary: redis });
    const named = await executable('my server');
    expect(await findRedis({ ...env, REDIS_SERVER_BIN: named }, engine)).toEqual({ binary: named });
  });

  test('refuses a variable that names no executable, even if another server is at hand', async () => {
    await executable('bin/redis-server');
    await expect(findRedis({ ...env, REDIS_SERVER_BIN: dir }, engine)).rejects.toThrow(
      `REDIS_SERVER_BIN is "${dir}", which is not an executable file`,
    );
  });

  test('says every way to get a server when there is none', async () => {
    const error = await findRedis(env, noEngine).catch((error) => error);
    expect(error).toBeInstanceOf(ProgramNotFoundError);
    expect(error.message).toMatch(/on the PATH.*REDIS_SERVER_BIN.*Docker.*micromamba/s);
  });

  test('keeps one installation when several callers fetch at once', async () => {
    await executable(
      'bin/micromamba',
      'until [ "$1" = --prefix ]; do shift; done; /bin/mkdir -p "$2/bin"; /bin/cp "$0" "$2/bin/redis-server"',
    );
    const found = await Promise.all([1, 2, 3].map(() => findRedis(env, noEngine)));
    expect(found).toEqual(Array(3).fill({ binary: join(dir, 'conda/redis-8/bin/redis-server') }));
    expect(await readdir(join(dir, 'conda'))).toHaveLength(2); // The link and its target.
  });

  test('passes on why micromamba failed', async () => {
    await executable('bin/micromamba', 'echo "no network" >&2; exit 1');
    await expect(findRedis(env, noEngine)).rejects.toThrow(/Found no redis-server.*no network/s);
  });
});

describe('a server', () => {
  test.each(['kill', 'shutdown'] as const)('comes back on its port with its files after %s', async (end) => {
    const redis = await startRedis({ args: ['--appendonly', 'yes', '--appendfsync', 'always'] });
    onTestFinished(() => redis.stop());
    await redis.call('SET', 'key', 'kept');
    redis.freeze();
    await redis[end]();
    await expect(redis.call('PING')).rejects.toThrow('ECONNREFUSED');
    await redis.start();
    expect(await redis.call('GET', 'key')).toBe('kept');
  });

  test("fails with the server's own words when it refuses its arguments", async () => {
    await expect(startRedis({ args: ['--no-such-option', '1'] })).rejects.toThrow('no-such-option');
  });

  test('ends, and its folder goes, when the process that started it is killed', async () => {
    const program = `require('./devkit/redis-server.ts').startRedis().then(async (redis) => {
      const [, dir] = await redis.call('CONFIG', 'GET', 'dir');
      console.log(JSON.stringify({ pid: redis.pid, dir }));
      process.stdin.resume();
    })`;
    const owner = spawn(process.execPath, ['--require', 'tsx/cjs', '-e', program], { cwd: ROOT });
    onTestFinished(() => void owner.kill('SIGKILL'));
    const { pid, dir } = JSON.parse(String(await once(owner.stdout, 'data')));
    expect([await isRunning(pid), existsSync(dir)]).toEqual([true, true]);
    owner.kill('SIGKILL');
    await until(async () => !(await isRunning(pid)) && !existsSync(dir), 'the server and its folder to go');
  });
});

test('a cluster is ready on every node, replicas included, once it has started', async () => {
  const cluster = await startCluster({ replicas: 1 });
  onTestFinished(() => cluster.stop());
  for (const node of cluster.nodes) {
    expect(await node.call('CLUSTER', 'INFO')).toMatch(/cluster_state:ok.*cluster_known_nodes:6\s/s);
  }
  const roles = await Promise.all(cluster.nodes.map(async (node) => (await node.call('ROLE'))[0]));
  expect(roles).toEqual(['master', 'master', 'master', 'slave', 'slave', 'slave']);
});
