import { expect, test } from 'vitest';
import { runTool } from '../../devkit/run';

test.each([
  ['graphql-mqtt-subscriptions', 'tsconfig.incumbent.json'],
  ['us', 'tsconfig.json'],
])('an existing program compiles against %s', async (_, project) => {
  expect(await runTool('tsc', ['-p', `test/mqtt/fixtures/${project}`])).toBe('');
});

test('options take undefined under exactOptionalPropertyTypes, and a hand-made client', async () => {
  const project = 'test/mqtt/fixtures/tsconfig.exact.json';
  const output = await runTool('tsc', ['-p', project]).catch((error) => error.message);
  // The library's own source isn't written for this setting. Users get only its declarations.
  expect(output.split('\n').filter((line) => /error TS/.test(line) && !line.startsWith('src/'))).toEqual([]);
});
