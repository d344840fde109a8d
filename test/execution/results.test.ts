import { GraphQLError } from 'graphql';
import { expect, it } from 'vitest';
import { asJson, itemOf, rig } from './rig';

it('gives each subscriber a result and errors that it may change', async () => {
  const { openMany, send, counts } = rig();
  const results = await send(await openMany(3, 'subscription { item { id broken } }'));
  const before = asJson(results[2]);
  for (const result of results.slice(0, 2)) {
    const [error] = result.errors!;
    expect(error).toBeInstanceOf(GraphQLError);
    expect(asJson(result)).toEqual(before);
    error.message = 'Masked';
    (error.extensions.detail as { code: string }).code = 'MASKED';
    (error.path as string[]).pop();
    Object.assign(error.locations![0], { line: 99 });
    (result.errors as GraphQLError[]).push(error);
    result.extensions = { traced: true };
    result.data = null;
  }
  expect(asJson(results[2])).toEqual(before);
  expect(before.errors).toMatchObject([{ message: 'Broken', extensions: { detail: { code: 'BROKEN' } } }]);
  expect(counts.executions).toBe(1);
});

it('gives an error the nodes and source of its subscriber, and the one original error', async () => {
  const { open, send } = rig();
  const queries = ['subscription{item{broken}}', '# private\nsubscription { item { broken } }'];
  const errors = (await send([await open(queries[0]), await open(queries[1])])).map(
    ({ errors }) => errors![0],
  );
  expect(errors.map(({ source }) => source!.body)).toEqual(queries);
  expect(errors.map(({ nodes }) => nodes![0].loc!.source.body)).toEqual(queries);
  expect(errors.map(({ positions }) => positions)).toEqual(queries.map((query) => [query.indexOf('broken')]));
  expect(errors[0].originalError).toBeInstanceOf(Error);
  expect(errors[1].originalError).toBe(errors[0].originalError);
});

it('gives each subscriber its own copy of the extensions of an executor', async () => {
  const { openMany, send } = rig({ execute: () => ({ data: {}, extensions: { costs: [1] } }) });
  const [first, second] = await send(await openMany(2));
  (first.extensions!.costs as number[]).push(2);
  expect(second.extensions).toEqual({ costs: [1] });
});

it.each([1, 2])('freezes all that execution built in a group of %i, but no custom scalar', async (size) => {
  const { openMany, send } = rig();
  const query = `subscription { item { blob ...F ... on Item { rows: grid { blob } } } }
    fragment F on Item { rows: grid { tags } }`;
  const payload = { blob: { a: 1 }, grid: [[{ tags: ['a'], blob: [1] }, null], null] };
  const results = await send(await openMany(size, query), payload);
  const data = results[0].data as { item: { blob: object; rows: { tags: string[]; blob: object }[][] } };
  const { rows, blob } = data.item;
  expect(results.at(-1)!.data).toBe(data);
  expect(itemOf(results[0])).toEqual({ blob: payload.blob, rows: payload.grid });
  for (const part of [data, data.item, rows, rows[0], rows[0][0], rows[0][0].tags]) {
    expect(() => Object.assign(part, { added: 1 })).toThrow(TypeError);
  }
  expect([blob, rows[0][0].blob].map(Object.isFrozen)).toEqual([false, false]);
});
