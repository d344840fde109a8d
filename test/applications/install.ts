import { cp } from 'node:fs/promises';
import { basename, join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { createWorkspace } from '../../devkit/process';
import { ROOT, run } from '../../devkit/run';
import { pack } from '../package/pack';

declare module 'vitest' {
  interface ProvidedContext {
    /** A copy of test/applications/project, with its dependencies and the packed package installed. */
    project: string;
  }
}

/** Makes the one installation that all the applications share. It is outside the checkout, as a user's is. */
export async function setup(vitest: TestProject) {
  const { dir, remove } = await createWorkspace();
  const project = join(dir, 'project');
  await cp(join(ROOT, 'test/applications/project'), project, {
    recursive: true,
    filter: (path) => basename(path) !== 'node_modules',
  });
  const tarball = await pack(join(dir, 'library'));
  const flags = ['--no-save', '--prefer-offline', '--ignore-scripts', '--no-audit', '--no-fund'];
  await run('npm', ['install', ...flags, tarball], { cwd: project, timeout: 240_000 });
  vitest.provide('project', project);
  return remove;
}
