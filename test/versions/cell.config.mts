import { defineConfig } from 'vitest/config';
import { base } from '../../vitest.config.mts';

const { tests } = JSON.parse(process.env.CELL!);

// run-cell.ts uses this within a cell's copy of the source.
export default defineConfig({
  ...base,
  test: {
    ...base.test,
    include: ['test/versions/*.check.ts', ...tests.map((pattern) => `test/${pattern}.test.ts`)],
    exclude: [],
    testTimeout: 90_000,
    // Another cell runs beside this one.
    maxWorkers: 2,
  },
});
