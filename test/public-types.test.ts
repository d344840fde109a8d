import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, posix } from 'node:path';
import { format } from 'prettier';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { runTool } from '../devkit/run';
import { exports as exported } from '../package.json';

const UPDATE = 'npx vitest run test/public-types.test.ts --update';

const entries = Object.values(exported).flatMap((target) =>
  typeof target === 'string' ? [] : posix.relative('dist', target.types),
);

/** The declaration files that a consumer's compiler reads, by their path under dist. */
const reachable = new Map<string, string>();
let out: string;

beforeAll(async () => {
  out = await mkdtemp(join(tmpdir(), 'public-types-'));
  const flags = ['--emitDeclarationOnly', '--removeComments', '--outDir', out];
  await runTool('tsc', ['-p', 'tsconfig.json', ...flags]);

  const files = new Set(entries);
  for (const file of files) {
    const text = await readFile(join(out, file), 'utf8');
    reachable.set(file, text);
    for (const [, path] of text.matchAll(/(?:from |import[( ])['"](\.[^'"]*?)(?:\.js)?['"]/g)) {
      files.add(posix.join(posix.dirname(file), `${path}.d.ts`));
    }
  }
});

afterAll(() => rm(out, { recursive: true }));

test('the public types are those of the snapshot', async () => {
  const sections = [...reachable.keys()].sort().map(async (file) => {
    const style = { parser: 'typescript', printWidth: 110, singleQuote: true };
    return `// dist/${file}\n${await format(reachable.get(file)!, style)}`;
  });
  await expect(
    (await Promise.all(sections)).join('\n'),
    `The public types changed. If that is meant, run \`${UPDATE}\` and commit the snapshot`,
  ).toMatchFileSnapshot('public-types.snap');
});

test('a declaration that no entry exports and no public type uses is stripped', () => {
  const texts = [...reachable.values()];
  const words = texts.join('\n').split(/\W+/);
  const declared = texts.flatMap((text) =>
    [...text.matchAll(/^export (?:declare )?(?:abstract )?\w+ (\w+)/gm)].map(([, name]) => name!),
  );
  expect(declared).toContain('RedisPubSub');

  const inEntries = entries.flatMap((entry) => reachable.get(entry)!.split(/\W+/));
  const unused = declared.filter(
    (name) => !inEntries.includes(name) && words.indexOf(name) === words.lastIndexOf(name),
  );
  expect(unused, 'Mark these @internal').toEqual([]);
});
