import { expect, test } from 'vitest';
import { ENTRIES, printLibraries } from '../package/entries';
import { run } from '../../devkit/run';

test.each(ENTRIES)('$specifier loads no library but $libraries', async ({ source, libraries }) => {
  const printed = await run(process.execPath, ['--require', 'tsx/cjs', '--eval', printLibraries(source)]);
  expect(JSON.parse(printed)).toEqual(libraries);
});
