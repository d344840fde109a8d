import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';

const ROOT = join(__dirname, '../..');
/** The benchmarks, and what they import from elsewhere in the checkout. */
const BENCHMARK_FOLDERS = ['bench', 'devkit'];

/**
 * Builds the package as it was at a commit, and puts today's benchmarks beside it. Gives that folder, in which the
 * contender `ours` runs the same workloads on the earlier code.
 */
export function buildEarlier(revision: string): string {
  const git = (...args: string[]): Buffer => execFileSync('git', args, { cwd: ROOT, maxBuffer: 2 ** 26 });
  const commit = git('rev-parse', '--verify', '--end-of-options', `${revision}^{commit}`).toString().trim();
  const folder = join(ROOT, '.cache/bench', commit);
  if (!existsSync(join(folder, 'dist'))) {
    mkdirSync(folder, { recursive: true });
    const input = git('archive', commit, 'src', 'package.json', 'tsconfig.json');
    execFileSync('tar', ['-x', '-C', folder], { input });
    execFileSync(join(ROOT, 'node_modules/.bin/tsc'), ['-p', folder], { stdio: 'inherit' });
  }
  for (const name of BENCHMARK_FOLDERS) cpSync(join(ROOT, name), join(folder, name), { recursive: true });
  return folder;
}
