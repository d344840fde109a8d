import { cp, mkdir, readdir, rm } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { ROOT, run } from './run';

const GENERATED = ['node_modules', 'dist', '.next', '.astro'];
export const NO_TELEMETRY = { NEXT_TELEMETRY_DISABLED: '1', ASTRO_TELEMETRY_DISABLED: '1' };

/** Builds a copy of examples/<name> in `dir`, with the packed package. Only node_modules is kept from the last run. */
export async function installExample(name: string, tarball: string, dir: string) {
  await mkdir(dir, { recursive: true });
  const stale = (await readdir(dir)).filter((entry) => entry !== 'node_modules');
  for (const entry of [...stale, 'node_modules/graphql-redis-pubsub']) {
    await rm(join(dir, entry), { recursive: true, force: true });
  }
  await cp(join(ROOT, 'examples', name), dir, {
    recursive: true,
    filter: (path) => !GENERATED.includes(basename(path)),
  });

  // Vitest sets NODE_ENV to "test", with which bundlers would make a development build.
  const env = { ...process.env, ...NO_TELEMETRY, NODE_ENV: 'production' };
  const npm = (...args: string[]) => run('npm', args, { cwd: dir, env, timeout: 240_000 });
  const quick = ['--prefer-offline', '--ignore-scripts', '--no-audit', '--no-fund'];
  await npm('install', '--no-save', '--include=dev', ...quick, tarball);
  await npm('run', 'build');
}
