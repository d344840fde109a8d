import { expect, test } from 'vitest';
import { run } from '../support/run';

test('the root entry loads ioredis, and no graphql, ws, dataloader or mqtt', async () => {
  const program = `require('./src'); console.log(Object.keys(require.cache).join('\\n'))`;
  const files = await run(process.execPath, ['--require', 'tsx/cjs', '--eval', program]);
  const packages = new Set(files.match(/(?<=node_modules[\\/])[^\\/]+/g));
  expect(packages).toContain('ioredis');
  expect([...packages].filter((name) => /^(graphql.*|ws|dataloader|mqtt)$/.test(name))).toEqual([]);
});
