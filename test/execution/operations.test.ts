import { subscribe as stock } from 'graphql';
import { describe, expect, it } from 'vitest';
import { Opaque, rig, type Stream } from './rig';

type Request = [query: string, variableValues?: object, operationName?: string];

/**
 * Counts the executions of one event for two subscribers, and checks that each gets what the stock `subscribe` gives
 * it.
 */
async function executionsFor(requests: Request[], ignoreArguments?: string[]) {
  const { subscribe, argsOf, send, counts } = rig({ ignoreArguments });
  const streams: Stream[] = [];
  for (const open of [subscribe, stock]) {
    for (const [query, variableValues, operationName] of requests) {
      streams.push((await open(argsOf(query, {}, { variableValues, operationName }))) as Stream);
    }
  }
  const results = (await send(streams)).map((result) => JSON.stringify(result));
  expect(results.slice(0, 2)).toEqual(results.slice(2));
  expect(JSON.parse(results[0]).data.item).not.toBeNull();
  return counts.executions - 2;
}

const echo = (name: string, type: string) => `subscription ($v: ${type}) { item { echo(${name}: $v) } }`;
const [TEXT, WINDOW] = [echo('text', 'String'), echo('window', 'Window')];
const [JSON_VALUE, OPAQUE] = [echo('json', 'Json'), echo('opaque', 'Opaque')];
const pair = (query: string, a: unknown, b: unknown): [Request, Request] => [
  [query, { v: a }],
  [query, { v: b }],
];
const two = (definitions: string) => `subscription (${definitions}) { item { echo(text: $a, after: $b) } }`;
const TWO = two('$a: String, $b: String');
const NAMED = 'subscription A { item { id } } subscription B { item { viewer } }';
const spread = (fields: string) => `subscription { item { ...F } } fragment F on Item { ${fields} }`;

describe('operations', () => {
  it.each<[string, Request, Request]>([
    ['white space and comments', ['subscription{item{id}}'], ['subscription {\n # why\n item { id, }\n}']],
    ['the order of values', [TWO, { a: '1', b: '2' }], [TWO, { b: '2', a: '1' }]],
    ['the order of definitions', [TWO, { a: '1' }], [two('$b: String, $a: String'), { a: '1' }]],
    ['the order of input fields', ...pair(WINDOW, { from: 1, to: 2 }, { to: 2, from: 1 })],
    ['a value that no variable takes', [TEXT, { v: 'a', extra: 1 }], [TEXT, { v: 'a', extra: 2 }]],
    ['the identity of a custom scalar', ...pair(JSON_VALUE, { a: [1] }, { a: [1] })],
    ['an operation that is not run', [NAMED, {}, 'A'], ['subscription A { item { id } }']],
  ])('share if they differ in %s', async (_, ...requests) => {
    expect(await executionsFor(requests)).toBe(1);
  });

  it.each<[string, Request, Request]>([
    ['an alias', ['subscription { item { id } }'], ['subscription { item { key: id } }']],
    ['the order of fields', ['subscription { item { id tags } }'], ['subscription { item { tags id } }']],
    ['the use of a fragment', ['subscription { item { id } }'], [spread('id')]],
    ['the body of a fragment', [spread('id')], [spread('id tags')]],
    ['their name', ['subscription A { item { id } }'], ['subscription B { item { id } }']],
    ['which of a document is run', [NAMED, {}, 'A'], [NAMED, {}, 'B']],
    ['white space in a string', [spread('echo(text: "a b")')], [spread('echo(text: "a  b")')]],
    ['a default value', [echo('text', 'String = "a"')], [echo('text', 'String = "b"')]],
    ['a value', ...pair(TEXT, 'a', 'b')],
    ['null and absent', [TEXT, { v: null }], [TEXT, {}]],
    ['null and "null"', ...pair(TEXT, null, 'null')],
    ['absent and "absent"', [TEXT, { v: 'absent' }], [TEXT]],
    ['a null and an absent input field', ...pair(WINDOW, { from: null }, {})],
    ['a custom scalar that is parsed into an object without JSON', ...pair(OPAQUE, 'a', 'b')],
    ['a custom scalar that is given as such an object', ...pair(OPAQUE, new Opaque(1), new Opaque(2))],
    ['the order of keys in a custom scalar', ...pair(JSON_VALUE, { a: 1, b: 2 }, { b: 2, a: 1 })],
    ['the type of a custom scalar', ...pair(JSON_VALUE, 1, '1')],
    ['a date', ...pair(JSON_VALUE, new Date(1), new Date(2))],
    ['a root argument', ['subscription { item(after: "1") { id } }'], ['subscription { item { id } }']],
  ])('do not share if they differ in %s', async (_, ...requests) => {
    expect(await executionsFor(requests)).toBe(2);
  });
});

describe('ignoreArguments', () => {
  const cursor = (name: string) => `subscription ($${name}: String) { item(after: $${name}) { id } }`;
  const ROOT_FRAGMENT =
    'subscription ($v: String) { ...R } fragment R on Subscription { item(after: $v) { id } }';

  it.each<[string, Request, Request]>([
    ['the value of a variable', ...pair(cursor('v'), '1', '2')],
    ['the name of a variable', [cursor('a'), { a: '1' }], [cursor('b'), { b: '2' }]],
    ['a literal', ['subscription { item(after: "1") { id } }'], ['subscription { item(after: "2") { id } }']],
    ['whether the argument is there', [cursor('v'), { v: '1' }], ['subscription { item { id } }']],
    ['an argument in a fragment on the root', ...pair(ROOT_FRAGMENT, '1', '2')],
  ])('ignores %s', async (_, ...requests) => {
    expect(await executionsFor(requests, ['after'])).toBe(1);
  });

  const NAMESAKE = 'subscription ($after: String) { item { echo(text: $after) } }';
  it.each<[string, Request, Request]>([
    ['another root argument', ...pair('subscription ($v: String) { item(room: $v) { id } }', '1', '2')],
    ['an argument of that name below the root', ...pair(echo('after', 'String'), '1', '2')],
    ['a variable of that name', [NAMESAKE, { after: '1' }], [NAMESAKE, { after: '2' }]],
    [
      'a variable that is also used in a fragment',
      ...pair(
        'subscription ($v: String) { item(after: $v) { ...F } } fragment F on Item { echo(text: $v) }',
        '1',
        '2',
      ),
    ],
  ])('does not ignore %s', async (_, ...requests) => {
    expect(await executionsFor(requests, ['after'])).toBe(2);
  });

  it('still gives each subscribe resolver its own value', async () => {
    const seen: string[] = [];
    const { open } = rig({
      ignoreArguments: ['after'],
      source: (pubsub, { after }) => (seen.push(after), pubsub.asyncIterator('items')),
    });
    for (const v of ['1', '2']) await open(cursor('v'), {}, { variableValues: { v } });
    expect(seen).toEqual(['1', '2']);
  });
});

describe('the location of an error', () => {
  it.each<[string, Request, Request]>([
    ['white space', ['subscription{item{broken}}'], ['\n\nsubscription {\n item {\n  broken } }']],
    ['a fragment', [spread('broken id broken')], [`\n${spread('\nbroken\n id\n broken')}`]],
    [
      'an ignored argument',
      ['subscription ($c: String) { item(after: $c) { id broken } }'],
      ['subscription { item { id broken } }'],
    ],
  ])('is in the own document of a subscriber, despite %s', async (_, ...requests) => {
    expect(await executionsFor(requests, ['after'])).toBe(1);
  });
});
