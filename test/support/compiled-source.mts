// Each test file has a process of its own, and Vite takes several times as long as Node to load the source into it.
// So the source is compiled once for each run, as it is for a release, and the tests' imports are led there.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Plugin } from 'vitest/config';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const SOURCE = join(ROOT, 'src/').replaceAll(sep, '/');
const TSC = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc');

/** Vitest can mock, reload or spy on a module only if Vite has loaded it. */
const CONTROLS_MODULES = /\bvi\.(mock|doMock|resetModules)\(|^import \* as \w+ from '[./]+\/src\b/m;

/** Matches the compiled files, which Vite must leave to Node. */
export const COMPILED_FILES = /\/\.cache\/compiled-\w+\//;

/** The test files that control modules, as paths from the root of the checkout. */
export function filesThatControlModules(): string[] {
  return readdirSync(join(ROOT, 'test'), { recursive: true, encoding: 'utf8' })
    .map((file) => `test/${file.replaceAll(sep, '/')}`)
    .filter((file) => file.endsWith('.test.ts') && !file.includes('/node_modules/'))
    .filter((file) => CONTROLS_MODULES.test(readFileSync(join(ROOT, file), 'utf8')));
}

/** Resolves imports of `src/` to compiled files. It stands aside for watch mode and coverage, which need the source. */
export function compiledSource(): Plugin {
  let isEnabled = false;
  let folder: string | undefined;
  return {
    name: 'compiled-source',
    enforce: 'pre',
    configureVitest({ vitest }) {
      isEnabled = !vitest.config.watch && !vitest.config.coverage.enabled;
      vitest.onClose(() => folder && rmSync(folder, { recursive: true, force: true }));
    },
    async resolveId(specifier, importer) {
      if (!isEnabled || !/\/src(\/|$)/.test(specifier)) return null;
      const resolved = await this.resolve(specifier, importer);
      if (!resolved?.id.startsWith(SOURCE)) return resolved;
      folder ??= compile();
      return join(folder, 'src', resolved.id.slice(SOURCE.length).replace(/\.ts$/, '.js'));
    },
  };
}

function compile(): string {
  // The folder lies inside the checkout, so that the compiled files find its node_modules.
  mkdirSync(join(ROOT, '.cache'), { recursive: true });
  const folder = mkdtempSync(join(ROOT, '.cache/compiled-'));
  const options = ['--noCheck', '--declaration', 'false', '--sourceMap', '--outDir', join(folder, 'src')];
  try {
    execFileSync(process.execPath, [TSC, '-p', ROOT, ...options], { stdio: 'inherit' });
  } catch (error) {
    rmSync(folder, { recursive: true });
    throw error;
  }
  return folder;
}
