// Lints a made-up source tree with the project's configuration, to show that each rule about imports can fail.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, posix } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../devkit/run';

/** The layers of src/, lowest first. */
const LAYERS = [
  ['util'],
  ['errors.ts'],
  ['core'],
  ['durable', 'serializers.ts', 'pubsub-async-iterator.ts', 'event-map.ts'],
  ['tags'],
  ['subscription'],
  ['engine.ts', 'with-filter.ts'],
  ['redis'],
  ['redis-pubsub.ts', 'memory-pubsub.ts'],
  ['index.ts'],
];
const SUBPATHS = [
  'mqtt',
  'loaders',
  'execution',
  'jit',
  'server',
  'graphql-ws',
  'http',
  'live',
  'adapters',
  'presence',
  'postgres',
  'otel',
  'client',
  'cli',
];
const PARTS = [...LAYERS.flat(), ...SUBPATHS];

function mayImport(from: string, to: string) {
  const layerOf = (part: string) => LAYERS.findIndex((layer) => layer.includes(part));
  if (from === 'client') return false;
  if (from === 'cli') return to === 'presence' || !(SUBPATHS.includes(to) || to === 'index.ts');
  if (to === 'server') return ['graphql-ws', 'http', 'live'].includes(from);
  if (SUBPATHS.includes(to))
    return ['jit', 'server', 'graphql-ws', 'http', 'live'].includes(from) && to === 'execution';
  if (!SUBPATHS.includes(from)) return layerOf(to) <= layerOf(from);
  return to === 'redis' ? from === 'loaders' : to !== 'index.ts';
}

/** Lints files that each import some others, and gives the imports that `rule` refuses, as "file -> file". */
function refused(rule: string, keyword: string, imports: Record<string, string[]>) {
  const folder = mkdtempSync(join(tmpdir(), 'import-rules-'));
  try {
    cpSync(join(ROOT, '.oxlintrc.json'), join(folder, '.oxlintrc.json'));
    for (const [file, targets] of Object.entries(imports)) {
      const lines = targets.map((target, index) => {
        if (!target.endsWith('.ts')) return `${keyword} { Thing as Thing${index} } from '${target}';`;
        const path = posix.relative(posix.dirname(file), target).replace(/\.ts$/, '');
        return `${keyword} { Thing as Thing${index} } from '${path.startsWith('.') ? path : `./${path}`}';`;
      });
      mkdirSync(dirname(join(folder, file)), { recursive: true });
      writeFileSync(join(folder, file), [...lines, 'export class Thing {}'].join('\n'));
    }
    const oxlint = join(ROOT, 'node_modules/.bin/oxlint');
    const { stdout } = spawnSync(oxlint, ['--quiet', '--format', 'json', '--allow', 'no-unused-vars'], {
      cwd: folder,
      maxBuffer: 2 ** 26,
      encoding: 'utf8',
    });
    return JSON.parse(stdout)
      .diagnostics.filter(({ code, severity }) => code.includes(rule) && severity === 'error')
      .map(({ filename, labels }) => `${filename} -> ${imports[filename]![labels[0].span.line - 1]}`)
      .sort();
  } finally {
    rmSync(folder, { recursive: true });
  }
}

test('every file and folder of src/ has a place in the order of imports', () => {
  expect(
    readdirSync(join(ROOT, 'src'))
      .filter((name) => !name.endsWith('.md'))
      .sort(),
  ).toEqual([...PARTS].sort());
});

test.each(['import', 'import type'])('the linter refuses a cycle of `%s`', (keyword) => {
  const imports = { 'src/core/a.ts': ['src/core/b.ts'], 'src/core/b.ts': ['src/core/a.ts'] };
  expect(refused('no-cycle', keyword, imports)).toEqual([
    'src/core/a.ts -> src/core/b.ts',
    'src/core/b.ts -> src/core/a.ts',
  ]);
});

test.each(['import', 'import type'])(
  'the linter refuses exactly each `%s` against the direction',
  (keyword) => {
    const filesOf = (part: string) =>
      part.endsWith('.ts') ? [`src/${part}`] : [`src/${part}/a.ts`, `src/${part}/nested/a.ts`];
    const imports: Record<string, string[]> = {};
    const expected: string[] = [];
    for (const part of PARTS) {
      const others = PARTS.filter((other) => other !== part);
      const forbidden = others.filter((other) => !mayImport(part, other)).flatMap(filesOf);
      for (const file of filesOf(part)) {
        imports[file] = others.flatMap(filesOf);
        expected.push(...forbidden.map((target) => `${file} -> ${target}`));
      }
    }
    for (const file of ['examples/chat/a.ts', 'bench/a.ts', 'chaos/a.ts', 'devkit/a.ts']) {
      imports[file] = ['test/support/a.ts', 'devkit/b.ts'];
      expected.push(`${file} -> test/support/a.ts`);
    }
    expect(refused('no-restricted-imports', keyword, imports)).toEqual(expected.sort());
  },
);

test.each(['import', 'import type'])('the linter refuses an `%s` of a transport in the server', (keyword) => {
  const transports = ['graphql-ws', 'graphql-ws/use/ws', 'ws'];
  const imports = { 'src/server/a.ts': ['graphql', ...transports], 'src/graphql-ws/a.ts': transports };
  expect(refused('no-restricted-imports', keyword, imports)).toEqual(
    transports.map((name) => `src/server/a.ts -> ${name}`),
  );
});
