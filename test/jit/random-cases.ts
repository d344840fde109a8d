// Makes an operation and its data from a seed. The data is a function of the seed and the path, so two executors meet
// the same values, faults and delays in whichever order they ask for them.
import {
  buildSchema,
  type GraphQLCompositeType,
  type GraphQLEnumType,
  GraphQLError,
  type GraphQLInterfaceType,
  type GraphQLObjectType,
  type GraphQLOutputType,
  type GraphQLScalarType,
  getNamedType,
  getNullableType,
  isAbstractType,
  isCompositeType,
  isListType,
  isUnionType,
  responsePathAsArray,
} from 'graphql';

const FIELDS = `
  id: ID!, name: String, count: Int, ratio: Float!, on: Boolean, colour: Colour, stamp: Stamp, viewer: String
  echo(text: String = "default", size: Int! = 1, window: Window, colours: [Colour!], stamp: Stamp): String
  tags: [String!], grid: [[Int]!], next: Node, owner: User!, posts: [Post], nodes: [Node!]!, anything: [Any]
`;

export const schema = buildSchema(`
  scalar Stamp
  enum Colour { RED, GREEN }
  input Window { from: Int = 0, to: Int }
  interface Node { ${FIELDS} }
  type User implements Node { ${FIELDS} }
  type Post implements Node { ${FIELDS} }
  union Any = User | Post
  type Query { unused: Int }
  type Subscription { ${FIELDS} }
`);

/** The context of one execution. `calls` records what the schema's functions were given, in order. */
export interface Context {
  user: string;
  calls: string[];
}

function record(context: Context, info, args?: object) {
  const { fieldName, parentType, returnType, path, fieldNodes, variableValues, operation, fragments } = info;
  context.calls.push(
    JSON.stringify([
      [fieldName, String(parentType), String(returnType), responsePathAsArray(path), path.typename],
      [fieldNodes.map(({ loc }) => loc.start), operation.loc.start, Object.keys(fragments)],
      [
        variableValues,
        Object.getPrototypeOf(variableValues) === null,
        info.rootValue.seed,
        args,
        args && Object.getPrototypeOf(args) === null,
      ],
    ]),
  );
}

const serialize = (value) => (value instanceof Date ? { ms: value.getTime() } : undefined);
const parseValue = (value) => new Date(value);
Object.assign(schema.getType('Stamp') as GraphQLScalarType, {
  serialize,
  parseValue,
  // graphql 17 has other names for them.
  coerceOutputValue: serialize,
  coerceInputValue: parseValue,
  parseLiteral: (node) => new Date(Number(node.value)),
});
const colour = schema.getType('Colour') as GraphQLEnumType;
for (const value of colour.getValues()) Object.assign(value, { value: value.name.length });
// graphql 16.6 has indexed the values already.
Object.assign(colour, { _valueLookup: new Map(colour.getValues().map((value) => [value.value, value])) });
(schema.getType('Node') as GraphQLInterfaceType).resolveType = (value, context, info) => {
  record(context, info);
  return value.typeName?.();
};
(schema.getType('Post') as GraphQLObjectType).isTypeOf = (value, context, info) => {
  record(context, info);
  return value.isPost?.();
};
for (const field of Object.values((schema.getType('User') as GraphQLObjectType).getFields())) {
  field.resolve = (source, args, context, info) => {
    record(context, info, args);
    const value = source[field.name];
    return typeof value === 'function' ? value(args, context, info) : value;
  };
}

function randomFrom(seed: string) {
  let state = 0;
  for (const character of seed) state = Math.imul(state ^ character.charCodeAt(0), 0x9e3779b1) >>> 0;
  const next = () => {
    state = (state + 0x6d2b79f5) >>> 0;
    const mixed = Math.imul(state ^ (state >>> 15), 0x85ebca6b);
    return (Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35) >>> 0) / 2 ** 32;
  };
  return {
    chance: (probability: number) => next() < probability,
    pick: <T>(...choices: T[]) => choices[Math.floor(next() * choices.length)],
  };
}

const ARGUMENTS = [
  '',
  '(text: $text, size: $size)',
  '(text: "a \\" b", window: { from: $size, to: 2 })',
  '(window: $window, colours: RED)',
  '(colours: [GREEN, RED], stamp: 5)',
  '(stamp: $stamp)',
  '(text: null, size: 2)',
];
const DIRECTIVES = ['@skip(if: $a)', '@include(if: $b)', '@skip(if: $b) @include(if: $a)', '@skip(if: true)'];

/** Makes the text of a subscription. Every spelling of `echo` has an alias of its own, so that fields can merge. */
export function randomQuery(seed: number): string {
  const { chance, pick } = randomFrom(`query ${seed}`);
  const fragments: string[] = [];
  const directive = () => (chance(0.15) ? pick(...DIRECTIVES) : '');

  function field(type: GraphQLObjectType, depth: number): string {
    const fields = Object.values(type.getFields());
    const { name, type: fieldType } = pick(
      ...fields.filter((each) => {
        const isComposite = isCompositeType(getNamedType(each.type));
        return depth === 0 ? isComposite : depth < 3 || !isComposite;
      }),
    );
    if (name === 'echo') {
      const args = pick(...ARGUMENTS);
      return `echo${ARGUMENTS.indexOf(args)}: echo${args} ${directive()}`;
    }
    const named = getNamedType(fieldType);
    const below = isCompositeType(named) ? selections(named, depth + 1) : '';
    return `${chance(0.2) ? `${name}2: ` : ''}${name} ${directive()} ${below}`;
  }

  function selection(type: GraphQLCompositeType, depth: number): string {
    if (chance(0.1)) return '__typename';
    if (!isUnionType(type) && chance(0.8)) return field(type as GraphQLObjectType, depth);
    if (fragments.length > 0 && chance(0.3)) return `...F${pick(...fragments.keys())} ${directive()}`;
    const condition = pick('Node', 'User', 'Post');
    const body = `on ${condition} %s ${selections(schema.getType(condition) as GraphQLCompositeType, depth + 1)}`;
    if (chance(0.5)) return `... ${body.replace('%s', directive())}`;
    fragments.push(`fragment F${fragments.length} ${body.replace('%s', '')}`);
    return `...F${fragments.length - 1} ${directive()}`;
  }

  function selections(type: GraphQLCompositeType, depth: number): string {
    const count = depth > 3 ? 1 : pick(2, 3, 4, 5);
    return `{ ${Array.from({ length: count }, () => selection(type, depth)).join(pick(' ', '\n'))} }`;
  }

  // Operations with only scalar variables take a path of their own.
  const window = chance(0.3) ? ', $window: Window' : '';
  const variables = `$a: Boolean!, $b: Boolean = true, $text: String, $size: Int, $stamp: Stamp${window}`;
  return `subscription (${variables}) { ${field(schema.getSubscriptionType()!, 0)} }\n${fragments.join('\n')}`;
}

/** Makes variables, of which a few are invalid, or `null` where an argument forbids it. */
export function randomVariables(seed: string) {
  const { chance, pick } = randomFrom(`variables ${seed}`);
  const variables = {
    a: chance(0.04) ? pick('no', null, undefined) : pick(true, false),
    b: chance(0.05) ? null : pick(true, false, undefined),
    text: pick('text', null, undefined),
    size: pick(3, 4, null, undefined),
    window: pick({ to: 1 }, { from: null }, undefined),
    stamp: pick(7, undefined),
  };
  return JSON.parse(JSON.stringify(variables));
}

const FAULTS = [
  () => new Error('Broken'),
  () => new GraphQLError('Refused', { extensions: { code: 'REFUSED' } }),
  () => new GraphQLError('Located already', { path: ['elsewhere'] }),
  () => 'a string',
  () => ({ message: 'an object' }),
  () => undefined,
];
const MISFITS = [null, undefined, 'text', 1.5, NaN, { a: [1] }, [[]], new Error('Returned')];
const LEAVES = { ID: 7, String: 'text', Int: 3, Float: 0.5, Boolean: false, Colour: 3, Stamp: new Date(9) };

/** graphql 17 takes this for a list, and graphql 16 doesn't. */
async function* oneByOne(items: unknown[]) {
  yield* items;
}

/** Makes a root value, in which about `faultRate` of the values are wrong or throw. */
export function randomRoot(seed: string, faultRate: number): object {
  /** Gives what `make` returns or throws, either at once or some promise callbacks later. */
  function soonOrLater(place: string, make: () => unknown): unknown {
    const { chance, pick } = randomFrom(`delay ${place}`);
    if (chance(0.7)) return make();
    let delay = Promise.resolve();
    for (let steps = pick(0, 1, 2, 3, 5, 9); steps > 0; steps--) delay = delay.then(() => {});
    const promise = delay.then(make);
    promise.catch(() => {});
    // oxlint-disable-next-line unicorn/no-thenable -- query builders return such objects
    return chance(0.8) ? promise : { then: (onValue, onError) => promise.then(onValue, onError) };
  }

  function valueOf(type: GraphQLOutputType, place: string): unknown {
    const { chance, pick } = randomFrom(place);
    if (chance(faultRate)) throw pick(...FAULTS)();
    if (chance(faultRate)) return pick<unknown>(...MISFITS);
    const nullable = getNullableType(type);
    if (isListType(nullable)) {
      const items = Array.from({ length: pick(0, 1, 2, 3) }, (_, index) =>
        soonOrLater(`${place}.${index}`, () => valueOf(nullable.ofType, `${place}.${index}`)),
      );
      if (chance(0.8)) return items;
      return chance(0.7) ? items.values() : oneByOne(items);
    }
    if (!isCompositeType(nullable)) return LEAVES[String(nullable)];
    return objectOf(isAbstractType(nullable) ? pick('User', 'Post') : nullable.name, place);
  }

  function objectOf(typeName: string, place: string): object {
    const { chance, pick } = randomFrom(`object ${place}`);
    const named = chance(faultRate) ? pick<unknown>(null, 'Query', 'Colour', 'Nothing', 5) : typeName;
    const isPost = typeName === 'Post' && !chance(faultRate);
    const object = {
      seed,
      __typename: typeName === 'User' ? named : undefined,
      typeName: () => soonOrLater(`${place} type`, () => named),
      isPost: () => soonOrLater(`${place} test`, () => isPost),
    };
    for (const { name, type } of Object.values(schema.getSubscriptionType()!.getFields())) {
      const read = () => soonOrLater(`${place}.${name}`, () => valueOf(type, `${place}.${name}`));
      function method(this: unknown, args, context: Context, info) {
        record(context, info, args);
        if (name === 'viewer') return `${context.user} ${this === object}`;
        return name === 'echo' ? JSON.stringify(args) : read();
      }
      const isMethod = name === 'viewer' || name === 'echo' || chance(0.2);
      Object.defineProperty(object, name, isMethod ? { value: method } : { get: read });
    }
    return object;
  }

  return objectOf('Subscription', seed);
}
