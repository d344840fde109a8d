import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { run } from '../../devkit/run';

/** Runs `npm install` in a project, with no flag that changes how npm treats peers. */
export function install(project: string, packages: string[]) {
  const flags = ['--prefer-offline', '--no-audit', '--no-fund'];
  return run('npm', ['install', ...flags, ...packages], { cwd: project, timeout: 280_000 });
}

/** Makes an empty project in a new folder, installs some packages in it, and gives the folder. */
export async function createProject(folder: string, packages: string[]) {
  await mkdir(folder);
  await writeFile(join(folder, 'package.json'), '{ "private": true }');
  await install(folder, packages);
  return folder;
}
