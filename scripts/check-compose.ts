// Validates docker-compose.yml, which needs no Docker engine.
import { spawnSync } from 'node:child_process';
import { findProgram } from '../devkit/programs';

async function main() {
  const args = ['--profile', '*', 'config', '--quiet'];
  const hasPlugin = spawnSync('docker', ['compose', 'version']).status === 0;
  const { status } = hasPlugin
    ? spawnSync('docker', ['compose', ...args], { stdio: 'inherit' })
    : spawnSync(await findCompose(), args, { stdio: 'inherit' });
  process.exitCode = status ?? 1;
}

function findCompose() {
  return findProgram({
    names: ['docker-compose'],
    variable: 'DOCKER_COMPOSE_BIN',
    conda: { spec: 'docker-compose', folder: 'docker-compose' },
  });
}

void main();
