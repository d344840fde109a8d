import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../../devkit/run';
import { read } from '../support/samples';

const namesIn = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map(([, name]) => name!);

test('the troubleshooting page has a section for each error code, and for no other', () => {
  const union = /type PubSubErrorCode =([^;]+);/.exec(read('src/errors.ts'))![1]!;
  const codes = namesIn(union, /'(\w+)'/g);
  expect(codes).toContain('CLOSED');
  expect(new Set(namesIn(read('docs/observability.md'), /^### `(\w+)`$/gm))).toEqual(new Set(codes));
});

test("the README's table lists every page", () => {
  const pages = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
  expect(new Set(namesIn(read('README.md'), /^\| \[[^\]]+\]\(docs\/([\w-]+\.md)\) /gm))).toEqual(
    new Set(pages),
  );
});
