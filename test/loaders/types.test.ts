import { expect, test } from 'vitest';
import { runTool } from '../support/run';

test('the context, names, keys and values of loaders are inferred', async () => {
  expect(await runTool('tsc', ['-p', 'test/loaders/types-fixtures'])).toBe('');
});
