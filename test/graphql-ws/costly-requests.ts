// Requests that fit in 4 MiB, and that would hold graphql or JSON.parse for seconds if they could.
import { assertObjectType, buildSchema } from 'graphql';

export const MIB = 2 ** 20;
const ROOM = 4 * MIB - 1000;

export const times = (count: number, text: (n: number) => string, separator = ' ') =>
  Array.from({ length: count }, (_, n) => text(n)).join(separator);

export function createSchema(source: (topic: string) => unknown) {
  const schema = buildSchema(`
    scalar JSON
    enum Colour { RED GREEN }
    input Filter { id: Int, colour: Colour, and: [Filter] }
    type Query {
      a: Int, b: Int, self: Query, other: Query, broken: Int, large: String, slow(json: JSON): Int
      echo(text: String): String, count(ids: [Int], filter: Filter, json: JSON): Int
    }
    type Tick { n: Int, text: String, broken: Int }
    type Subscription { tick(topic: String!, json: JSON): Tick }
  `);
  const large = 'x'.repeat(200_000);
  const resolvers = {
    a: () => 1,
    self: () => ({}),
    other: () => ({}),
    broken: () => Promise.reject(new Error('broken')),
    large: () => large,
    slow: (_, args) => new Promise((resolve) => setTimeout(() => resolve(args.json?.length), 1000)),
    echo: (_, { text }) => text,
    count: (_, { ids }) => ids?.length ?? 0,
  };
  const fields = schema.getQueryType()!.getFields();
  for (const [name, resolve] of Object.entries(resolvers)) fields[name]!.resolve = resolve;
  assertObjectType(schema.getType('Tick')).getFields().broken!.resolve = () => {
    throw new Error('broken');
  };
  Object.assign(schema.getSubscriptionType()!.getFields().tick!, {
    subscribe: (_, { topic }) => source(topic),
    resolve: (event) => event,
  });
  return schema;
}

const doubling = (body: (next: string) => string) =>
  `{ ...F0 } ${times(40, (n) => `fragment F${n} on Query { ${body(`...F${n + 1}`)} }`)} fragment F40 on Query { a }`;
/** Selects `broken` in 2 ** depth - 1 places, without an alias or a fragment. */
const tree = (depth: number): string =>
  depth === 1 ? '{broken}' : `{broken self${tree(depth - 1)} other${tree(depth - 1)}}`;
/** Selects `broken` under `count` aliases, beneath `levels` aliases of the greatest length. */
const beneathLongNames = (levels: number, count: number) =>
  `{${`${'x'.repeat(1024)}:self{`.repeat(levels)}${times(count, (n) => `f${n}:broken`)}${'}'.repeat(levels)}}`;
const withVariable = (type: string, name: string, v: unknown) => ({
  query: `query ($v: ${type}) { count(${name}: $v) }`,
  variables: { v },
});

/** Each request, with a part of the first message that answers it. */
export const COSTLY: Record<string, [answer: string, payload: () => { query: string; variables?: object }]> =
  {
    'a megabyte of fields': ['too many tokens', () => ({ query: `{${'a '.repeat(MIB / 2)}}` })],
    'a field repeated 19,000 times': ['repeats fields', () => ({ query: `{${'a '.repeat(19_000)}}` })],
    'a field repeated 600 times': ['{"a":1}', () => ({ query: `{${'a '.repeat(600)}}` })],
    'an alias of 600 conflicting fields': ['conflict', () => ({ query: `{${'x:a x:b '.repeat(300)}}` })],
    'a selection repeated in repeated fields': [
      'repeats fields',
      () => ({ query: `{${`self{${'a '.repeat(100)}}`.repeat(100)}}` }),
    ],
    'a long argument of a repeated field': [
      'repeats fields',
      () => ({ query: `{${`echo(text:"${'x'.repeat(20_000)}")`.repeat(150)}}` }),
    ],
    '2,000 fragments side by side': [
      'repeats fields',
      () => ({
        query: `{${times(2000, (n) => `...F${n}`)}} ${times(2000, (n) => `fragment F${n} on Query{a}`)}`,
      }),
    ],
    'fragments that double in depth': [
      'The document',
      () => ({ query: doubling((next) => `x: self { ${next} } y: self { ${next} }`) }),
    ],
    'fragments that double in place': ['{"a":1}', () => ({ query: doubling((next) => `${next} ${next}`) })],
    'a chain of 2,000 fragments': [
      'nested more',
      () => ({ query: `{...F0} ${times(2000, (n) => `fragment F${n} on Query{...F${n + 1}}`)}` }),
    ],
    '1,000 operations that share 5,000 uses of a variable': [
      'repeats fields',
      () => ({
        query: `${times(1000, (n) => `query Q${n}{...F}`)} fragment F on Query{count(ids:[${'$v '.repeat(5000)}])}`,
      }),
    ],
    'deep selections': ['nested more', () => ({ query: `{${'self{'.repeat(5000)}a${'}'.repeat(5001)}` })],
    'a deep list': ['nested more', () => ({ query: `{count(json:${'['.repeat(9000)}${']'.repeat(9000)})}` })],
    'many introspections': [
      'too many fields',
      () => ({ query: `{${times(1000, (n) => `s${n}:__schema{types{fields{name}}}`)}}` }),
    ],
    '6,600 aliases of a failing field': [
      'more than 1000 aliases',
      () => ({ query: `{${times(6600, (n) => `f${n}:broken`)}}` }),
    ],
    '1,001 aliases from a fragment': [
      'more than 1000 aliases',
      () => ({
        query: `{${times(7, (n) => `s${n}:self{...F}`)}} fragment F on Query{${times(142, (n) => `f${n}:broken`)}}`,
      }),
    ],
    'a failing field in 1,023 places': ['in more than 1000 places', () => ({ query: tree(10) })],
    'a failing field in 1,000 places': [
      '"path":["s999","broken"]',
      () => ({ query: `{${times(1000, (n) => `s${n}:self{broken}`)}}` }),
    ],
    'a failing field merged 21 times in each of 960 places, after 400 lines': [
      '"path":["s29","s31","broken"]',
      () => ({
        query: `${'\n'.repeat(400)}{${times(30, (n) => `s${n}:self{...F}`)}}
          fragment F on Query{${times(32, (n) => `s${n}:self{...G}`)}} fragment G on Query{${'broken '.repeat(21)}}`,
      }),
    ],
    '750 errors with paths of 250 KB': ['has a path', () => ({ query: beneathLongNames(250, 750) })],
    '997 errors with paths of 3 KB': ['"f996"]', () => ({ query: beneathLongNames(3, 997) })],
    '1,000 aliases of a long string': [
      'too large',
      () => ({ query: `{${times(1000, (n) => `f${n}:large`)}}` }),
    ],
    'a huge string': ['{"count":0}', () => ({ query: `{count(json:"${'x'.repeat(ROOM)}")}` })],
    'a huge string for a number': ['Int cannot', () => ({ query: `{count(ids:"${'x'.repeat(ROOM)}")}` })],
    'a huge name': ['has a name', () => ({ query: `{${'x'.repeat(ROOM)}}` })],
    'a million escapes': ['escapes', () => ({ query: `{echo(text:"${'\\n'.repeat(1e6)}")}` })],
    'a million comments': ['line breaks', () => ({ query: `${'#\n'.repeat(1e6)}{a}` })],
    'validation errors after 90,000 lines': [
      '{"line":90001,"column":2}',
      () => ({ query: `${'\n'.repeat(90_000)}{${times(200, (n) => `u${n}`)}}` }),
    ],
    'unused fragments in one long line': [
      'never used',
      () => ({ query: `${' '.repeat(ROOM - 9000)}{a} ${times(200, (n) => `fragment F${n} on Query{a}`)}` }),
    ],
    '1,000 aliases of a failing field in a long text': [
      '{"line":50001,"column":2}',
      () => ({
        query: `${' '.repeat(3 * MIB)}${'\n'.repeat(50_000)}{${times(1000, (n) => `f${n}:broken`)}}`,
      }),
    ],
    'a huge variable': ['{"count":0}', () => withVariable('JSON', 'json', 'x'.repeat(ROOM))],
    'a huge variable for an enum': [
      'invalid value',
      () => withVariable('Filter', 'filter', { colour: 'x'.repeat(ROOM) }),
    ],
    '65,000 numbers': ['{"count":65000}', () => withVariable('[Int]', 'ids', Array(65_000).fill(1))],
    '32,000 input objects': [
      '{"count":0}',
      () => withVariable('Filter', 'filter', { and: Array.from({ length: 32_000 }, () => ({})) }),
    ],
    '32,000 unknown input fields': [
      'is not defined',
      () => withVariable('Filter', 'filter', JSON.parse(`{${times(32_000, (n) => `"k${n}":1`, ',')}}`)),
    ],
  };
