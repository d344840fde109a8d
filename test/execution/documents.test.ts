import { type DocumentNode, parse, visit } from 'graphql';
import { expect, it } from 'vitest';
import { GroupRegistry } from '../../src/execution/group-registry';
import { deepFreeze, itemOf, rig } from './rig';

const QUERY = 'subscription { item { id } }';

it('reads a frozen document once for each of its operations', () => {
  const { schema } = rig();
  const registry = new GroupRegistry({});
  const document = deepFreeze(parse('subscription A { item { id } } subscription B { item { tags } }'));
  const [a, b, again] = ['A', 'B', 'A'].map((operationName) =>
    registry.operationOf({ schema, document, operationName }),
  );
  expect(again).toBe(a);
  expect(b.digest).not.toBe(a.digest);
});

it('shares between a frozen document and one that was parsed anew', async () => {
  const { open, send, counts } = rig();
  const document = deepFreeze(parse(QUERY));
  await send([await open(QUERY, {}, { document }), await open(QUERY, {}, { document }), await open(QUERY)]);
  expect(counts.executions).toBe(1);
});

it.each<[string, (document: DocumentNode) => DocumentNode]>([
  ['not frozen', (document) => document],
  ['frozen only at the top', (document) => (Object.freeze(document.definitions), Object.freeze(document))],
])('notices a change to a document that is %s', async (_, prepare) => {
  const { open, send } = rig();
  const document = prepare(parse(QUERY));
  await (await open(QUERY, {}, { document })).return();
  visit(document, {
    Name(node) {
      if (node.value === 'id') Object.assign(node, { value: 'viewer' });
    },
  });
  const streams = [await open(QUERY), await open(QUERY, { name: 'a' }, { document })];
  expect((await send(streams)).map(itemOf)).toEqual([{ id: 1 }, { viewer: 'a' }]);
});
