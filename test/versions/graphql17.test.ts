import { join } from 'node:path';
import { expect, it } from 'vitest';
import { fromConda } from '../support/programs';
import { ROOT, run } from '../support/run';

it('passes the tests of shared execution and loaders on graphql 17 and Node 24', async () => {
  const node = await fromConda({ names: ['node'], conda: { spec: 'nodejs=24', folder: 'node-24' } });
  const vitest = join(ROOT, 'node_modules/vitest/vitest.mjs');
  const output = await run(node, [vitest, 'run', '--config', 'test/versions/graphql17.config.mts'], {
    env: { ...process.env, NO_COLOR: '1' },
    timeout: 180_000,
  });
  expect(output).toMatch(/Tests +\d+ passed \(\d+\)/);
});
