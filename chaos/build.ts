import { cp, mkdir, mkdtemp } from 'node:fs/promises';
import { join } from 'node:path';
import { ROOT } from '../devkit/run';

/** Where the runs keep their timelines and their copies of the package. */
export const CACHE = join(ROOT, '.cache/chaos');

/** Copies the built package, so that a build during a run doesn't reach a process that starts after it. */
export async function copyBuild(): Promise<string> {
  await mkdir(CACHE, { recursive: true });
  const build = await mkdtemp(join(CACHE, 'build-'));
  await cp(join(ROOT, 'dist'), build, { recursive: true });
  return build;
}
