// Validates the GitHub Actions workflows, which needs no GitHub.
import { spawnSync } from 'node:child_process';
import { findProgram } from '../devkit/programs';

async function main() {
  const actionlint = await findProgram({
    names: ['actionlint'],
    variable: 'ACTIONLINT_BIN',
    conda: { spec: 'actionlint', folder: 'actionlint' },
  });
  process.exitCode = spawnSync(actionlint, { stdio: 'inherit' }).status ?? 1;
}

void main();
