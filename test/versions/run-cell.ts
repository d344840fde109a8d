import { cp, mkdir, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { fromConda } from '../../devkit/programs';
import { ROOT, run } from '../../devkit/run';
import { type Cell, packageOf } from './cells';
import { binaryOf, SERVERS } from './servers';

const COPIED = ['src', 'devkit', 'docs', 'test', 'tsconfig.json', 'vitest.config.mts'];
const TIMEOUT_MS = 300_000;

/**
 * Runs a cell's tests in a copy of the source that has a `node_modules` of its own, and gives the files that passed.
 * The copy lies within the checkout, so Node finds the cell's libraries first and the tools further up. Unlike an
 * alias, that also holds for what libraries and child processes load.
 */
export async function runCell(cell: Cell): Promise<string[]> {
  const folder = join(ROOT, '.cache/versions', cell.name);
  const [node, server] = await Promise.all([nodeOf(cell.node), binaryOf(cell.server), install(cell, folder)]);
  for (const path of COPIED) {
    await rm(join(folder, path), { recursive: true, force: true });
    await cp(join(ROOT, path), join(folder, path), { recursive: true });
  }

  const report = join(folder, 'report.json');
  const vitest = [
    join(ROOT, 'node_modules/vitest/vitest.mjs'),
    'run',
    '--config',
    'test/versions/cell.config.mts',
  ];
  await run(node, [...vitest, '--reporter=dot', '--reporter=json', `--outputFile=${report}`], {
    cwd: folder,
    timeout: TIMEOUT_MS,
    maxBuffer: 2 ** 24,
    env: {
      ...process.env,
      NO_COLOR: '1',
      CONDA_CACHE_DIR: process.env.CONDA_CACHE_DIR || join(ROOT, '.cache/conda'),
      REDIS_SERVER_BIN: server,
      CELL: JSON.stringify({ ...cell, info: SERVERS[cell.server].info }),
    },
  });
  const { testResults } = JSON.parse(await readFile(report, 'utf8'));
  return testResults.filter(({ status }) => status === 'passed').map(({ name }) => relative(folder, name));
}

function nodeOf(major: number) {
  return fromConda({ names: ['node'], conda: { spec: `nodejs=${major}`, folder: `node-${major}` } });
}

async function install({ libraries }: Cell, folder: string) {
  const dependencies = Object.fromEntries(
    Object.entries(libraries).map(([name, version]) => [name, `npm:${packageOf(name)}@${version}`]),
  );
  await mkdir(folder, { recursive: true });
  await writeFile(join(folder, 'package.json'), JSON.stringify({ private: true, dependencies }));
  // The versions are the cell's to choose, whatever the libraries ask of each other.
  const flags = ['--legacy-peer-deps', '--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund'];
  await run('npm', ['install', '--prefix', folder, ...flags], { timeout: TIMEOUT_MS });
  // Some tests start a process with it, and look for it only here.
  const tsx = 'node_modules/.bin/tsx';
  await mkdir(dirname(join(folder, tsx)), { recursive: true });
  await rm(join(folder, tsx), { force: true });
  await symlink(join(ROOT, tsx), join(folder, tsx));
}
