import { setImmediate as turn } from 'node:timers/promises';
import fc from 'fast-check';
import { buildSchema, parse } from 'graphql';
import { MemoryPubSub, withFilter } from '../../src';

const SDL = `
  scalar Json
  input Window { from: Int, to: Int }
  type Item {
    id: Int!
    viewer: String
    slowViewer: String
    echo(text: String = "default", window: Window, raw: Json): String
    operation: String
    fragile: Int
    essential: Int!
    children: [Item]
  }
  type Query { unused: Int }
  type Subscription { item(divisor: Int!, source: String!): Item }
`;

const FIELDS = [
  'id',
  'viewer',
  'renamed: viewer',
  'slowViewer',
  'echo(text: $text, window: $window, raw: $raw)',
  'literal: echo(text: "a  b")',
  'literal: echo(text: "a b")',
  'operation',
  'fragile',
  'essential',
  'children { id fragile slowViewer }',
  'children { essential }',
  '... on Item @include(if: $more) { conditional: id }',
  '...Part',
];

const VARIABLES = [
  {},
  { text: null },
  { text: 'default' },
  { text: 'x', more: true },
  { more: true, text: 'x' },
  { window: { from: 1, to: 2 } },
  { window: { to: 2, from: 1 } },
  { raw: { a: 1, b: 2 } },
  { raw: { b: 2, a: 1 } },
  { raw: '1' },
  { raw: 1 },
];

const operation = fc.record({
  name: fc.constantFrom('A', 'A', 'B'),
  fields: fc.uniqueArray(fc.constantFrom(...FIELDS), {
    minLength: 1,
    maxLength: 6,
    selector: (field) => field.split(/\W/)[0],
  }),
  part: fc.constantFrom('inPart: id', 'inPart: fragile'),
});

/** Many subscribers choose from few operations and values, so that near misses are as common as matches. */
export const scenario = fc.record({
  operations: fc.array(operation, { minLength: 1, maxLength: 2 }),
  variables: fc.array(fc.constantFrom(...VARIABLES), { minLength: 1, maxLength: 2 }),
  events: fc.array(fc.record({ fails: fc.boolean(), turnsAfter: fc.nat(2) }), { minLength: 1, maxLength: 8 }),
  concurrency: fc.constantFrom(undefined, 1, 3),
  subscribers: fc.array(
    fc.record({
      operation: fc.nat(),
      variables: fc.nat(),
      space: fc.constantFrom(' ', '\n', ' ,\r\n\t', ' # comment\n  '),
      scope: fc.constantFrom('one', 'one', 'one', 1, '1', undefined),
      divisor: fc.constantFrom(1, 1, 2, 3),
      source: fc.constantFrom('filter', 'filter', 'withFilter', 'map'),
      joinsBefore: fc.nat(3),
      leavesAfter: fc.option(fc.nat(8), { freq: 2, nil: undefined }),
      turnsPerRead: fc.constantFrom(0, 0, 1, 4),
    }),
    { minLength: 2, maxLength: 12, size: 'max' },
  ),
});

function schemaOn(pubsub, counts) {
  const schema = buildSchema(SDL);
  const iterate = async (options) => {
    const iterator = pubsub.asyncIterator('item', options);
    await iterator.ready();
    return iterator;
  };
  const root = schema.getSubscriptionType().getFields().item;
  root.subscribe = (...args) => {
    const { divisor, source } = args[1];
    const filter = (item) => item.last || item.id % divisor === 0;
    if (source === 'withFilter') return withFilter(() => iterate(), filter)(...args);
    const map = source === 'map' ? (item) => ({ ...item, id: item.id * 10 + divisor }) : undefined;
    return iterate({ filter, map });
  };
  root.resolve = (item) => {
    counts.executions++;
    if (item.last) throw new Error('last');
    return item;
  };

  const viewer = (_, __, context) => {
    if (context.tornDown) throw new Error('This context was torn down');
    return context.viewer;
  };
  const failing = ({ id, fails }) => (fails ? Promise.reject(new Error(`Item ${id} failed`)) : id);
  const resolvers = {
    viewer,
    slowViewer: (...args) => turn().then(() => viewer(...args)),
    echo: (_, args) => JSON.stringify(args),
    operation: (_, __, ___, info) => info.operation.name.value,
    fragile: failing,
    essential: failing,
    children: ({ id, fails }) => [{ id: id + 100, fails }, { id: id + 200 }],
  };
  const fields = schema.getType('Item').getFields();
  for (const [name, resolve] of Object.entries(resolvers)) fields[name].resolve = resolve;
  return schema;
}

function documentOf({ name, fields, part }, space) {
  const head = '$divisor: Int!, $source: String!, $text: String, $window: Window, $raw: Json';
  const tokens = [
    `subscription ${name}(${head}, $more: Boolean = false) {`,
    'item(divisor: $divisor, source: $source) {',
    ...fields,
    '} } fragment Part on Item {',
    part,
    '}',
  ];
  return parse(tokens.join(space));
}

async function turns(count) {
  for (let left = count; left > 0; left--) await turn();
}

async function read(results, context, { leavesAfter, turnsPerRead }) {
  const got = [];
  for (;;) {
    const next = results.next();
    if (got.length === leavesAfter) {
      // It leaves with a read pending, so that it may be executing for the others.
      await turns(turnsPerRead + 1);
      break;
    }
    const { value } = await next;
    if (value.errors?.[0].message === 'last') break;
    got.push(JSON.stringify(value));
    await turns(turnsPerRead);
  }
  const ended = results.return();
  context.tornDown = true;
  await ended;
  return got;
}

/** Plays a scenario through a `subscribe`, and gives what each subscriber got, as it would go on the wire. */
export async function play({ operations, variables, events, subscribers }, subscribe) {
  const pubsub = new MemoryPubSub();
  const counts = { executions: 0 };
  const schema = schemaOn(pubsub, counts);
  const reads: Promise<string[]>[] = [];
  const join = async (subscriber, index) => {
    const { scope, divisor, source, space } = subscriber;
    const context = { scope, viewer: scope === undefined ? `lone ${index}` : `${typeof scope} ${scope}` };
    const results = await subscribe({
      schema,
      document: documentOf(operations[subscriber.operation % operations.length], space),
      variableValues: { ...variables[subscriber.variables % variables.length], divisor, source },
      contextValue: context,
    });
    reads[index] = read(results, context, subscriber);
  };

  for (const [id, { fails, turnsAfter }] of events.entries()) {
    for (const [index, subscriber] of subscribers.entries()) {
      if (subscriber.joinsBefore % events.length === id) await join(subscriber, index);
    }
    await pubsub.publish('item', { id, fails });
    await turns(turnsAfter);
  }
  await pubsub.publish('item', { last: true });
  const results = await Promise.all(reads);
  const { subscriptions } = pubsub.stats();
  await pubsub.close();
  return { results, subscriptions, ...counts };
}
