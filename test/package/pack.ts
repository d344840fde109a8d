import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import { ROOT, run } from '../../devkit/run';

/** Builds the package in `folder`, so that nothing stale in the checkout's dist/ gets in, and gives its tarball. */
export async function pack(folder: string) {
  await run(process.execPath, ['scripts/build.mjs', join(folder, 'dist')], { timeout: 120_000 });
  await cp(join(ROOT, 'package.json'), join(folder, 'package.json'));
  await run('npm', ['pkg', 'delete', 'scripts'], { cwd: folder });
  return join(folder, (await run('npm', ['pack', '--silent'], { cwd: folder })).trim());
}
