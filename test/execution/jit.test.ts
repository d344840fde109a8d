import { getOperationAST, parse } from 'graphql';
import { type CompiledQuery, compileQuery, isCompiledQuery } from 'graphql-jit';
import { expect, it } from 'vitest';
import { asJson, deepFreeze, rig } from './rig';

it.each(['parsed', 'frozen'])(
  "runs events on graphql-jit, with errors in each subscriber's own %s document",
  async (kind) => {
    const compiled = new WeakMap<object, CompiledQuery>();
    const { open, send, counts } = rig({
      execute({ schema, document, operationName, rootValue, contextValue, variableValues }) {
        const operation = getOperationAST(document, operationName)!;
        const query = compiled.get(operation) ?? compileQuery(schema, document, operationName ?? undefined);
        if (!isCompiledQuery(query)) return query;
        compiled.set(operation, query);
        return query.query(rootValue, contextValue, variableValues);
      },
    });
    const query = 'subscription ($v: String) { item { id viewer echo(text: $v) broken } }';
    const streams = await Promise.all(
      [query, `\n${query}`].map((text) =>
        open(
          text,
          { name: 'a' },
          { document: kind === 'frozen' ? deepFreeze(parse(text)) : parse(text), variableValues: { v: 'b' } },
        ),
      ),
    );
    for (const id of [1, 2]) {
      expect(asJson(await send(streams, { id }))).toMatchObject(
        [1, 2].map((line) => ({
          data: { item: { id, viewer: 'a', echo: '{"text":"b"}', broken: null } },
          errors: [{ message: 'Broken', locations: [{ line, column: query.indexOf('broken') + 1 }] }],
        })),
      );
    }
    expect(counts.executions).toBe(2);
  },
);
