import { expect, test } from 'vitest';
import { runTool } from '../../devkit/run';

const compile = (project: string) => runTool('tsc', ['-p', `test/drop-in/fixtures/${project}`]);

test('the existing program compiles against graphql-redis-subscriptions', async () => {
  expect(await compile('tsconfig.incumbent.json')).toBe('');
});

test('the same program, and those that use our own types, compile against us', async () => {
  expect(await compile('tsconfig.json')).toBe('');
});
