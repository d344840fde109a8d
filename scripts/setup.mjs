// Installs the dependencies unless node_modules already matches the lockfile. It runs before anything is
// installed, so it may use nothing but Node.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = join(dirname(fileURLToPath(import.meta.url)), '..');
const read = (...path) => JSON.parse(readFileSync(join(root, ...path), 'utf8'));

function isInstalled([folder, { version, optional }]) {
  if (!existsSync(join(root, folder, 'package.json'))) return optional === true;
  return read(folder, 'package.json').version === version;
}

const locked = Object.entries(read('package-lock.json').packages).filter(([folder]) => folder !== '');
// npm writes this file last, so an interrupted install has none.
const finished = existsSync(join(root, 'node_modules/.package-lock.json'));

if (!finished || !locked.every(isInstalled)) {
  console.log('Installing dependencies...');
  const command = 'npm install --include=dev --no-save --ignore-scripts --no-audit --no-fund';
  process.exitCode = spawnSync(command, { cwd: root, shell: true, stdio: 'inherit' }).status ?? 1;
}
