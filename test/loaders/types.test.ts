import { expect, test } from 'vitest';
import { runTool } from '../../devkit/run';

test('the context, names, keys and values of loaders are inferred', async () => {
  expect(await runTool('tsc', ['-p', 'test/loaders/types-fixtures'])).toBe('');
});

test('options take undefined under exactOptionalPropertyTypes', async () => {
  const output = await runTool('tsc', ['-p', 'test/loaders/types-fixtures/exact']).catch(
    (error) => error.message,
  );
  // The library's own source isn't written for this setting. Users get only its declarations.
  expect(output.split('\n').filter((line) => /error TS/.test(line) && !line.startsWith('src/'))).toEqual([]);
});
