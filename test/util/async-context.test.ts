import { expect, test } from 'vitest';
import { runTool } from '../../devkit/run';

test('filters from before the first use of async context see nobody, and later ones their own', async () => {
  const output = await runTool('tsx', ['test/util/fixtures/no-async-context.ts']);
  expect(JSON.parse(output)).toEqual(['early as undefined', 'A as A', 'late as undefined']);
});
