import { expect, it } from 'vitest';
import { byArguments, createLoaders } from '../../src/loaders';
import { rig } from './loader-sets-rig';

const bad = (value: unknown) => value as never;
const batch = (keys: readonly number[]) => keys;
const loaders = createLoaders({}, { scope: (context: { scope?: string }) => context.scope });
const cycle: unknown[] = [];
cycle.push(cycle);

const CASES: [string, () => unknown][] = [
  ['The loaders must be an object of functions', () => createLoaders(bad(undefined))],
  ['The factory of user must be a function', () => createLoaders(bad({ user: {} }))],
  ['The options must be an object', () => createLoaders({}, bad(null))],
  ['scope must be a function', () => createLoaders({}, { scope: bad('tenant') })],
  ['onShare must be a function', () => createLoaders({}, { onShare: bad(true) })],
  ['shareTtl must be a number of milliseconds', () => createLoaders({}, { shareTtl: 0 })],
  ['shareTtl must be a number of milliseconds', () => createLoaders({}, { shareTtl: Infinity })],
  ["info must be a resolver's fourth argument", () => loaders.for({}, bad(undefined))],
  ["info must be a resolver's fourth argument", () => loaders.for({}, bad({}))],
  ['The context must be an object', () => loaders.forRequest(bad(undefined))],
  ['The context must be an object', () => loaders.share(bad('a'), {})],
  ['The result of scope must be', () => loaders.share({ scope: bad({}) }, {})],
  ['The batch function must be a function', () => byArguments(bad(undefined))],
  ['The options must be an object', () => byArguments(batch, bad(5))],
  ['maxBatchSize must be a positive integer', () => byArguments(batch, { maxBatchSize: 0 })],
  ['batchScheduleFn must be a function', () => byArguments(batch, { batchScheduleFn: bad(5) })],
  ['argsKeyFn must be a function', () => byArguments(batch, { argsKeyFn: bad('id') })],
  ['cacheMap must be left out', () => byArguments(batch, bad({ cacheMap: new Map() }))],
  ['The result of argsKeyFn must be', () => byArguments(batch, { argsKeyFn: () => bad({}) }).load(1, {})],
  ['they hold a function', () => byArguments(batch).load(1, { a() {} })],
  ['they hold a symbol', () => byArguments(batch).load(1, [Symbol()])],
  ['they hold an instance of a class', () => byArguments(batch).load(1, { a: /a/ })],
  ['they hold a cycle', () => byArguments(batch).load(1, cycle)],
];

it.each(CASES)('throws a TypeError: %s (%#)', (message, call) => {
  expect(call).toThrow(TypeError);
  expect(call).toThrow(message);
});

it.each([[1], ['a'], [null], [undefined], [[]], [new Date(0)], [new Map()], [Buffer.from('a')]])(
  'refuses to share %o, which can carry no token',
  (payload) => {
    const call = () => loaders.share({}, bad(payload));
    expect(call).toThrow(TypeError);
    expect(call).toThrow('The payload of share must be an object with fields');
  },
);

it.each([null, NaN, {}, true, Promise.resolve('a')])('loads nothing under the scope %o', async (scope) => {
  const { open, send, batches } = rig();
  const [{ errors }] = await send([await open({ scope: bad(scope) })]);
  expect(errors[0].message).toContain('The result of scope must be a string, a number or undefined');
  expect(batches).toEqual([]);
});
