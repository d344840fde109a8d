// Builds the package into dist/, or into the folder that the first argument names. Everything is built as CommonJS.
// `/client` is for browsers, so it is built a second time, as an ES module and without Node's types.
import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = join(dirname(fileURLToPath(import.meta.url)), '..');
const dist = resolve(process.argv[2] ?? join(root, 'dist'));
const tsc = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc');

function compile(project, outDir) {
  const args = [tsc, '-p', join(root, project), '--outDir', outDir];
  const { status } = spawnSync(process.execPath, args, { stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);
}

compile('tsconfig.json', dist);
compile('tsconfig.client.json', join(dist, 'esm'));
// Node and bundlers read both fields from the nearest package.json.
writeFileSync(join(dist, 'esm/package.json'), '{ "type": "module", "sideEffects": false }\n');
