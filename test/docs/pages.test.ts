import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT, runTool } from '../../devkit/run';
import { FENCE, read, samplesOf } from '../support/samples';

const markdownFiles = execFileSync('git', ['ls-files', '*.md'], { cwd: ROOT, encoding: 'utf8' })
  .trim()
  .split('\n');

/** The manual, whose samples are whole programs. */
const pages = markdownFiles.filter((file) => file === 'README.md' || file.startsWith('docs/'));

/** The anchors that GitHub gives a page's headings. */
function anchorsOf(page: string) {
  const seen = new Map<string, number>();
  return [
    ...read(page)
      .replace(FENCE, '')
      .matchAll(/^#+ (.+)/gm),
  ].map(([, heading]) => {
    const slug = heading!
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-');
    const repeats = seen.get(slug) ?? 0;
    seen.set(slug, repeats + 1);
    return repeats ? `${slug}-${repeats}` : slug;
  });
}

test('every TypeScript sample compiles against the public types', async () => {
  // test/applications compiles the samples for these libraries, because only it installs them.
  const needsClientLibrary = /from '(@apollo\/client|urql|relay-runtime)'/;
  const samples = pages.flatMap(samplesOf).filter(({ code }) => !needsClientLibrary.test(code));
  expect(samples).not.toEqual([]);

  // Inside the checkout, so that samples find its node_modules.
  await mkdir(join(ROOT, '.cache'), { recursive: true });
  const dir = await mkdtemp(join(ROOT, '.cache/docs-'));
  onTestFinished(() => rm(dir, { recursive: true }));
  for (const { file, code } of samples) await writeFile(join(dir, file), code);

  // Only what the package exports resolves, each entry to the source that it is built from.
  const manifest = JSON.parse(read('package.json'));
  const paths = Object.entries<{ types?: string }>(manifest.exports).flatMap(([entry, { types }]) =>
    types
      ? [[manifest.name + entry.slice(1), [join(ROOT, types.replace(/dist(.*)\.d\.ts/, 'src$1.ts'))]]]
      : [],
  );
  const tsconfig = {
    extends: join(ROOT, 'tsconfig.json'),
    compilerOptions: { rootDir: ROOT, noEmit: true, declaration: false, paths: Object.fromEntries(paths) },
    include: ['*.mts'],
  };
  await writeFile(join(dir, 'tsconfig.json'), JSON.stringify(tsconfig));
  expect(await runTool('tsc', ['-p', '.'], { cwd: dir })).toBe('');
});

test.each(markdownFiles)('every relative link in %s leads somewhere', (page) => {
  const prose = read(page)
    .replace(FENCE, '')
    .replace(/`[^`\n]*`/g, '');
  const links = [...prose.matchAll(/\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)/gm)]
    .map((match) => (match[1] ?? match[2])!)
    .filter((link) => !/^[a-z]+:/.test(link));
  const broken = links.filter((link) => {
    const [path, anchor] = decodeURI(link).split('#');
    const target = resolve(ROOT, dirname(page), path || basename(page));
    if (!existsSync(target)) return true;
    return anchor !== undefined && target.endsWith('.md') && !anchorsOf(target).includes(anchor);
  });
  expect(broken).toEqual([]);
});
