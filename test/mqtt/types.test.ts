import { expect, test } from 'vitest';
import { runTool } from '../support/run';

test.each([
  ['graphql-mqtt-subscriptions', 'tsconfig.incumbent.json'],
  ['us', 'tsconfig.json'],
])('an existing program compiles against %s', async (_, project) => {
  expect(await runTool('tsc', ['-p', `test/mqtt/fixtures/${project}`])).toBe('');
});
