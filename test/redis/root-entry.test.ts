import { expect, test } from 'vitest';
import { run } from '../../devkit/run';
import { ENTRIES, printLibraries } from '../package/entries';

test.each(ENTRIES)('$specifier loads no library but $libraries', async ({ source, libraries }) => {
  const printed = await run(process.execPath, ['--require', 'tsx/cjs', '--eval', printLibraries(source)]);
  expect(JSON.parse(printed)).toEqual(libraries);
});
