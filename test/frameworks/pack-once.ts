import { join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { createWorkspace } from '../../devkit/process';
import { pack } from '../package/pack';

declare module 'vitest' {
  interface ProvidedContext {
    /** The path of the packed package. */
    tarball: string;
  }
}

/** Packs the package, once for all the examples. */
export async function setup(vitest: TestProject) {
  const { dir, remove } = await createWorkspace();
  vitest.provide('tarball', await pack(join(dir, 'library')));
  return remove;
}
