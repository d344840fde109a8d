import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { buildCommit, cachedFolder, resolveCommit } from '../../devkit/earlier-build';
import { ROOT } from '../../devkit/run';

/** The benchmarks, and what they import from elsewhere in the checkout. */
const BENCHMARK_FOLDERS = ['bench', 'devkit'];

/**
 * Builds the package as it was at a commit, and puts today's benchmarks beside it. Gives that folder, in which the
 * contender `ours` runs the same workloads on the earlier code.
 */
export function buildEarlier(revision: string): string {
  const commit = resolveCommit(revision);
  const folder = cachedFolder(`bench/${commit}`, (draft) => buildCommit(commit, draft));
  for (const name of BENCHMARK_FOLDERS) cpSync(join(ROOT, name), join(folder, name), { recursive: true });
  return folder;
}
