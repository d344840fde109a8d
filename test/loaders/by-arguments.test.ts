import { expect, it } from 'vitest';
import { byArguments, type ByArgumentsOptions } from '../../src/loaders';

function rig<Key = number>(options?: ByArgumentsOptions<Key, unknown, unknown>) {
  const calls: [Key[], unknown][] = [];
  const loader = byArguments((keys: readonly Key[], args: unknown) => {
    calls.push([[...keys], args]);
    return keys.map((key) => ({ key, batch: calls.length }));
  }, options);
  return { loader, calls, keys: () => calls.map(([keys]) => keys) };
}

class Id {
  readonly #value: number;
  constructor(value: number) {
    this.#value = value;
  }
  toJSON() {
    return this.#value;
  }
}

it.each([
  ['keys in another order', { a: 1, b: { c: 2, d: [3] } }, { b: { d: [3], c: 2 }, a: 1 }],
  ['dates', { at: new Date(5) }, { at: new Date(5) }],
  ['BigInts', { n: 2n ** 70n }, { n: 2n ** 70n }],
  ['objects with and without a prototype', Object.assign(Object.create(null), { a: 1 }), { a: 1 }],
  ['sets', new Set([1, 2]), new Set([2, 1])],
  ['maps', new Map(Object.entries({ a: 1, b: 2 })), new Map(Object.entries({ b: 2, a: 1 }))],
  ['bytes', Buffer.from([1]), Buffer.from([1])],
  ['instances with toJSON', new Id(1), new Id(1)],
  ['no arguments', undefined, undefined],
])('makes one batch for equal args: %s', async (_, first, second) => {
  const { loader, calls } = rig();
  const values = await Promise.all([loader.load(1, first), loader.load(2, second), loader.load(1, second)]);
  expect(values.map(({ key }) => key)).toEqual([1, 2, 1]);
  expect(calls).toEqual([[[1, 2], first]]);
});

it('makes a batch for each distinct args', async () => {
  const values = [
    [null, undefined, 'null', 1, '1', 1n, '1n', 2n ** 70n, 2n ** 70n + 1n, NaN, Infinity, true, 'true'],
    [
      new Date(1),
      new Date(2),
      new Date(1).toJSON(),
      new Id(1),
      new Id(2),
      Buffer.from([1]),
      Buffer.from([2]),
    ],
    [[], {}, [1, 2], [2, 1], ['1,2'], [[1], 2], { 0: 1, 1: 2 }, new Set([1, 2]), new Map([[1, 2]])],
  ].flat();
  const all = [{}, ...values.map((a) => ({ a }))];
  const { loader, calls } = rig();
  const loaded = await Promise.all(all.map((args) => loader.load(1, args)));
  expect(calls.map(([, args]) => args)).toEqual(all);
  expect(loaded.map(({ batch }) => batch)).toEqual(all.map((_, index) => index + 1));
});

it('gives the batch the args as they were at the load', async () => {
  const make = () => ({
    page: { first: 1 },
    at: new Date(1),
    ids: new Set([1]),
    ranges: new Map([['a', { to: 1 }]]),
    bytes: Buffer.from([1]),
  });
  const { loader, calls } = rig();
  const args = make();
  const loading = loader.load(1, args);
  args.page.first = args.ranges.get('a')!.to = args.bytes[0] = args.at.setTime(2);
  args.ids.add(2);
  await loading;
  expect(calls).toEqual([[[1], make()]]);
});

it('compares args by argsKeyFn, and keys by cacheKeyFn', async () => {
  const { loader, keys } = rig<{ id: number }>({
    argsKeyFn: (args) => (args as { page: number }).page,
    cacheKeyFn: ({ id }) => id,
  });
  const load = (id: number, page: unknown) => loader.load({ id }, { page, ignored() {} });
  await Promise.all([load(1, 1), load(1, 1), load(2, 1), load(1, '1')]);
  expect(keys()).toEqual([[{ id: 1 }, { id: 2 }], [{ id: 1 }]]);
});

it('applies maxBatchSize to each args', async () => {
  const { loader, keys } = rig({ maxBatchSize: 2 });
  await Promise.all(['a', 'b'].flatMap((args) => [1, 2, 3].map((key) => loader.load(key, args))));
  expect(keys()).toEqual([[1, 2], [3], [1, 2], [3]]);
});

it('sends a batch when batchScheduleFn says so', async () => {
  const due: (() => void)[] = [];
  const { loader, keys } = rig({ batchScheduleFn: (send) => due.push(send) });
  const first = loader.load(1, {});
  await new Promise(setImmediate);
  const second = loader.load(2, {});
  expect([due.length, keys()]).toEqual([1, []]);
  due[0]();
  await Promise.all([first, second]);
  expect(keys()).toEqual([[1, 2]]);
});

it('takes an option that is null as unset', async () => {
  const { loader, keys } = rig({ maxBatchSize: null, batchScheduleFn: null, cacheMap: null } as never);
  await loader.load(1, {});
  await loader.load(1, {});
  expect(keys()).toEqual([[1]]);
});

it('remembers values until clear, which reaches all args, or clearAll', async () => {
  const { loader, keys } = rig();
  const loadAll = () =>
    Promise.all(['a', 'b'].flatMap((args) => [1, 2].map((key) => loader.load(key, args))));
  await loadAll();
  await loadAll();
  expect(loader.clear(1)).toBe(loader);
  await loadAll();
  expect(loader.clearAll()).toBe(loader);
  await loadAll();
  expect(keys().map(String)).toEqual(['1,2', '1,2', '1', '1', '1,2', '1,2']);
});

it('batches but remembers nothing with cache: false', async () => {
  const { loader, keys } = rig({ cache: false });
  for (let round = 0; round < 2; round++) await Promise.all([loader.load(1, {}), loader.load(2, {})]);
  expect(keys().map(String)).toEqual(['1,2', '1,2']);
});

it('fails only the key whose value is an error, or the args whose batch throws', async () => {
  const loader = byArguments((keys: readonly number[], broken: boolean) => {
    if (broken) throw new Error('Batch');
    return keys.map((key) => (key === 1 ? new Error('Key') : key));
  });
  expect(
    await Promise.allSettled([loader.load(1, false), loader.load(2, false), loader.load(2, true)]),
  ).toMatchObject([{ reason: { message: 'Key' } }, { value: 2 }, { reason: { message: 'Batch' } }]);
});
