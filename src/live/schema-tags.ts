// The tags that a live query has without a call of `track`. Every executor asks a type's `isTypeOf` about each object
// that it completes, whichever fields are selected, so that is where objects are seen.
import {
  defaultFieldResolver,
  type ExecutionArgs,
  getOperationAST,
  type GraphQLField,
  type GraphQLNamedType,
  type GraphQLObjectType,
  type GraphQLResolveInfo,
  type GraphQLScalarType,
  type GraphQLSchema,
  type GraphQLType,
  Kind,
  type SelectionSetNode,
} from 'graphql';
import { whenDone } from '../execution/eventually';
import { graphqlOf } from '../execution/graphql-of';
import { isObject } from '../util/check';
import { isThenable, noop } from '../util/promises';
import { tagSetOf } from './run';

/** The functions that stand in where a schema has none, as its latest live query has them. */
type Defaults = Pick<ExecutionArgs, 'fieldResolver' | 'typeResolver'>;
type Field = GraphQLField<unknown, unknown>;

const ID_TYPES = ['string', 'number', 'bigint'];
const ID_NODE = {
  kind: Kind.FIELD,
  name: { kind: Kind.NAME, value: 'id' },
  arguments: [],
  directives: [],
} as const;
const watched = new WeakMap<GraphQLSchema, Defaults>();
/** A schema that is made from another may have the same types. */
const wrappers = new WeakSet<object>();

/** Returns `Query.field` for each root field, and the same under the root type's own name if it has another. */
export function rootTagsOf({ schema, document, operationName }: ExecutionArgs): string[] {
  const names = new Set<string>();
  const fragments = new Map<string, SelectionSetNode>();
  for (const node of document.definitions)
    if (node.kind === Kind.FRAGMENT_DEFINITION) fragments.set(node.name.value, node.selectionSet);
  const sets = new Set([getOperationAST(document, operationName)?.selectionSet]);
  for (const set of sets) {
    for (const node of set?.selections ?? []) {
      if (node.kind === Kind.FIELD) names.add(node.name.value);
      else sets.add(node.kind === Kind.INLINE_FRAGMENT ? node.selectionSet : fragments.get(node.name.value));
    }
  }
  return [...names].flatMap((name) => [`Query.${name}`, `${schema.getQueryType()?.name}.${name}`]);
}

/** Makes each object with an `id` add its tag to the live query that it is in. Other operations behave as before. */
export function watchObjects({ schema, fieldResolver, typeResolver }: ExecutionArgs): void {
  const known = watched.get(schema);
  if (known) return void Object.assign(known, { fieldResolver, typeResolver });
  const defaults = { fieldResolver, typeResolver };
  watched.set(schema, defaults);
  for (const type of Object.values(schema.getTypeMap())) {
    if (!graphqlOf(schema).isObjectType(type) || wrappers.has(type.isTypeOf!)) continue;
    const { id } = type.getFields();
    if (id) watchType(type, id, defaults);
  }
}

function watchType(type: GraphQLObjectType, id: Field, defaults: Defaults): void {
  const { isTypeOf } = type;
  type.isTypeOf = (value, context, info) => {
    const matches = isTypeOf
      ? isTypeOf.call(type, value, context, info)
      : !isOnlyTried(value, info, defaults);
    const tags = tagSetOf(info);
    if (!tags) return matches;
    const resolve = id.resolve ?? defaults.fieldResolver ?? defaultFieldResolver;
    // The application may invalidate by the id that it stores, or by the one that clients see.
    const addTags = (resolved: unknown): true => {
      const stored = attempt(() => (value as { id?: unknown }).id);
      const shown = attempt(() => (namedTypeOf(id.type) as GraphQLScalarType).serialize(resolved));
      for (const text of [stored, resolved, shown])
        if (ID_TYPES.includes(typeof text)) tags.add(`${type.name}:${text as string}`);
      return true;
    };
    return whenDone(matches, (isOfType) => {
      if (!isOfType) return false;
      const resolved = attempt(() => resolve(value, {}, context, infoOfId(type, id, info)));
      return isThenable(resolved) ? Promise.resolve(resolved).catch(noop).then(addTags) : addTags(resolved);
    }) as boolean | Promise<boolean>;
  };
  wrappers.add(type.isTypeOf);
}

/** graphql's default `resolveType` tries each `isTypeOf` on a value without `__typename`. A type that had none fails. */
function isOnlyTried(
  value: unknown,
  { returnType }: GraphQLResolveInfo,
  { typeResolver }: Defaults,
): boolean {
  const declared = namedTypeOf(returnType);
  if (!('resolveType' in declared) || declared.resolveType || typeResolver) return false;
  return !isObject(value) || typeof value.__typename !== 'string';
}

/** Unlike `getNamedType`, this takes the types of either build of graphql. */
function namedTypeOf(type: GraphQLType): GraphQLNamedType {
  return 'ofType' in type ? namedTypeOf(type.ofType) : type;
}

function infoOfId(parentType: GraphQLObjectType, id: Field, info: GraphQLResolveInfo): GraphQLResolveInfo {
  const path = { prev: info.path, key: 'id', typename: parentType.name };
  return { ...info, fieldName: 'id', fieldNodes: [ID_NODE], parentType, returnType: id.type, path };
}

/** An `id` that can't be had gives no tag. It fails the result only if it is selected. */
function attempt(read: () => unknown): unknown {
  try {
    return read();
  } catch {
    return undefined;
  }
}
