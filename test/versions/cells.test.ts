import { expect, test } from 'vitest';
import { CELLS, floorsOf, packageOf, RANGES } from './cells';
import { runCell } from './run-cell';

test.each(Object.keys(RANGES))('some cell runs each lowest version of %s that is supported', (library) => {
  const versions = CELLS.flatMap(({ libraries }) => Object.entries(libraries))
    .filter(([name]) => packageOf(name) === library)
    .map(([, version]) => version);
  expect(versions).toEqual(expect.arrayContaining(floorsOf(library)));
});

// Two at a time, so that one has the processors while another installs or waits for its last failover.
test.concurrent.each(CELLS)('the $name cell passes its tests on Node $node and $server', async (cell) => {
  const passed = await runCell(cell);
  expect(passed).toContain('test/versions/loaded.check.ts');
  // Vitest says nothing of a pattern that no longer matches a file.
  for (const pattern of cell.tests) {
    const file = new RegExp(`^test/${pattern.replace('*', '.*')}\\.test\\.ts$`);
    expect(passed).toContainEqual(expect.stringMatching(file));
  }
});
