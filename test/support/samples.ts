import { readFileSync } from 'node:fs';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { ROOT } from '../../devkit/run';

export const FENCE = /^( *)```(\w*).*\n([^]*?)^\1```/gm;

export const read = (page: string) => readFileSync(resolve(ROOT, page), 'utf8').replaceAll('\r\n', '\n');

/** A page's TypeScript samples, each padded so that the compiler reports the page's own line numbers. */
export function samplesOf(page: string) {
  const text = read(page);
  return [...text.matchAll(FENCE)]
    .filter((block) => block[2] === 'ts' || block[2] === 'typescript')
    .map((block) => {
      const before = text.slice(0, block.index);
      const line = before.split('\n').length;
      return {
        file: `${page.replace('/', '-')}.${line}.mts`,
        heading: [...before.replace(FENCE, '').matchAll(/^#+ (.+)/gm)].at(-1)?.[1],
        code: '\n'.repeat(line) + block[3],
      };
    });
}

/**
 * Runs the first sample under a heading as a new module, against the package's source, and gives its exports.
 * `declared` has the values of what the sample only `declare`s. They are globals until the test ends.
 */
export async function importSample(page: string, heading: string, declared: Record<string, unknown> = {}) {
  const sample = samplesOf(page).find((candidate) => candidate.heading === heading);
  if (!sample) throw new Error(`${page} has no sample under "${heading}"`);

  // Inside the checkout, so that the sample finds its node_modules.
  await mkdir(join(ROOT, '.cache'), { recursive: true });
  const dir = await mkdtemp(join(ROOT, '.cache/sample-'));
  onTestFinished(async () => {
    vi.unstubAllGlobals();
    await rm(dir, { recursive: true });
  });
  const file = join(dir, sample.file);
  await writeFile(file, sample.code.replace(/(?<=from ')graphql-redis-pubsub(?=['/])/g, '../../src'));
  for (const [name, value] of Object.entries(declared)) vi.stubGlobal(name, value);
  return import(file);
}
