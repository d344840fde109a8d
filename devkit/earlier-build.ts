import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT } from './run';

const git = (...args: string[]): Buffer =>
  execFileSync('git', args, { cwd: ROOT, maxBuffer: 2 ** 26, stdio: 'pipe' });

/** The full hash of a revision. If the checkout lacks that revision, the error says how to fetch it. */
export function resolveCommit(revision: string): string {
  try {
    return git('rev-parse', '--verify', '--end-of-options', `${revision}^{commit}`).toString().trim();
  } catch (cause) {
    throw new Error(
      `The git history of this checkout has no commit ${revision}. In a shallow clone, run \`git fetch --unshallow\`. ` +
        'In GitHub Actions, give actions/checkout `fetch-depth: 0`. A source archive has no history, so clone the repository instead.',
      { cause },
    );
  }
}

/** Writes some files and folders of the checkout into `folder`, as they were at a commit. */
export function extractCommit(commit: string, paths: string[], folder: string): void {
  execFileSync('tar', ['-x', '-C', folder], { input: git('archive', commit, ...paths) });
}

/** Builds the package as it was at a commit. `folder` must be inside the checkout, whose dependencies it uses. */
export function buildCommit(commit: string, folder: string): void {
  extractCommit(commit, ['src', 'package.json', 'tsconfig.json'], folder);
  execFileSync(join(ROOT, 'node_modules/.bin/tsc'), ['-p', folder], { stdio: 'inherit' });
}

/**
 * Gives the folder `.cache/<name>`, which `fill` writes on first use. The folder gets its name only when it is
 * complete, so several processes may ask for it at once, and an interrupted run leaves no partial result.
 */
export function cachedFolder(name: string, fill: (folder: string) => void): string {
  const folder = join(ROOT, '.cache', name);
  if (existsSync(folder)) return folder;
  mkdirSync(dirname(folder), { recursive: true });
  const draft = mkdtempSync(`${folder}-`);
  try {
    fill(draft);
    renameSync(draft, folder);
  } catch (error) {
    // If the folder exists now, another process has finished first.
    if (!existsSync(folder)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return folder;
}
