import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../../devkit/run';
import { read } from '../support/samples';

const namesIn = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map(([, name]) => name!);

/** The members of a union of strings in the source, each as the manual writes it. */
function membersOf(file: string, type: string) {
  const union = new RegExp(`type ${type} =([^;]+);`).exec(read(file))![1]!;
  return namesIn(union, /'([\w-]+)'/g).map((member) => `\`${member}\``);
}

/** The cells of each table row in one section of the API page. */
function rowsUnder(heading: string) {
  const section = read('docs/api.md')
    .split(/^## /m)
    .find((text) => text.startsWith(`${heading}\n`));
  if (!section) throw new Error(`docs/api.md has no section "${heading}"`);
  return namesIn(section, /^\|(.+)\|$/gm).map((row) => row.split('|').map((cell) => cell.trim()));
}

test('the API page has each error code once, with its cause and its cure, and no other code', () => {
  const codes = membersOf('src/errors.ts', 'PubSubErrorCode');
  expect(codes).toContain('`CLOSED`');
  const rows = rowsUnder('Errors').filter(([code]) => /^`[A-Z_]+`$/.test(code!));
  expect(rows.map(([code]) => code!).toSorted()).toEqual(codes.toSorted());
  expect(rows.filter(([, cause, cure]) => !cause || !cure)).toEqual([]);
});

test.each([
  ['docs/api.md', 'src/core/health.ts', 'HealthProblemCode'],
  ['docs/observability.md', 'src/core/inspect/types.ts', 'InspectedCause'],
])('%s explains each value of the type in %s', (page, file, type) => {
  const members = membersOf(file, type);
  const firstCells = namesIn(read(page), /^\|([^|]+)\|/gm).join();
  expect(members).not.toEqual([]);
  expect(members.filter((member) => !firstCells.includes(member))).toEqual([]);
});

const entries = Object.entries<{ default?: string }>(JSON.parse(read('package.json')).exports).flatMap(
  ([subpath, { default: built }]) =>
    built ? [{ subpath, source: built.replace(/dist(.*)\.js/, 'src$1.ts') }] : [],
);

test.each(entries)('the API page lists what $subpath exports at run time', async ({ subpath, source }) => {
  const label = subpath === '.' ? 'The root' : `\`${subpath.slice(1)}\``;
  // A row whose first cell is empty continues the entry above it.
  let entry = '';
  const listed = rowsUnder('Exports').flatMap(([first, names]) => {
    entry = first || entry;
    return entry.includes(label) ? namesIn(names!, /`(\w+)`/g) : [];
  });
  expect(listed.toSorted()).toEqual(Object.keys(await import(join(ROOT, source))).toSorted());
});

test('the README links to every page', () => {
  const pages = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
  expect(new Set(namesIn(read('README.md'), /\]\(docs\/([\w-]+\.md)\)/g))).toEqual(new Set(pages));
});
