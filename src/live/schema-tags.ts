// The tags that a live query has without a call of `track`. Every executor asks a type's `isTypeOf` about each object
// that it completes, whichever fields are selected, so that is where objects are seen.
import {
  defaultFieldResolver,
  type ExecutionArgs,
  getOperationAST,
  type GraphQLField,
  type GraphQLObjectType,
  type GraphQLResolveInfo,
  type GraphQLSchema,
  Kind,
  type SelectionSetNode,
} from 'graphql';
import { graphqlOf } from '../execution/graphql-of';
import { isObject } from '../util/check';
import { isThenable, noop } from '../util/promises';
import { tagSetOf } from './run';
import type { TagSet } from './tag-index';

/** The functions that stand in where a schema has none, as its latest live query has them. */
type Defaults = Pick<ExecutionArgs, 'fieldResolver' | 'typeResolver'>;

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

function watchType(type: GraphQLObjectType, id: GraphQLField<unknown, unknown>, defaults: Defaults): void {
  const { isTypeOf } = type;

  function tagIf(
    matches: boolean,
    value: unknown,
    context: unknown,
    info: GraphQLResolveInfo,
  ): boolean | Promise<boolean> {
    const tags = matches ? tagSetOf(info) : undefined;
    if (!tags) return matches;
    addTag(
      tags,
      info,
      attempt(() => (value as { id?: unknown }).id),
    );
    const resolve = id.resolve ?? defaults.fieldResolver ?? defaultFieldResolver;
    if (resolve === defaultFieldResolver && isObject(value) && typeof value.id === 'string') return true;
    const resolved = attempt(() => resolve(value, {}, context, infoOfId(info)));
    if (!isThenable(resolved)) return (addTag(tags, info, resolved), true);
    return Promise.resolve(resolved)
      .then((settled) => addTag(tags, info, settled), noop)
      .then(() => true);
  }

  function addTag(tags: TagSet, { schema }: GraphQLResolveInfo, value: unknown): void {
    // An object, such as a MongoDB id, stands for the text that its scalar gives.
    const text = isObject(value) ? attempt(() => serialize(schema, value)) : value;
    if (typeof text === 'string' || typeof text === 'number' || typeof text === 'bigint')
      tags.add(`${type.name}:${text}`);
  }

  function serialize(schema: GraphQLSchema, value: object): unknown {
    const { getNamedType, isLeafType } = graphqlOf(schema);
    const scalar = getNamedType(id.type);
    return isLeafType(scalar) ? scalar.serialize(value) : undefined;
  }

  function infoOfId(info: GraphQLResolveInfo): GraphQLResolveInfo {
    const path = { prev: info.path, key: 'id', typename: type.name };
    return { ...info, fieldName: 'id', fieldNodes: [ID_NODE], parentType: type, returnType: id.type, path };
  }

  /** graphql's default `resolveType` tries each `isTypeOf` on a value without `__typename`, and this type had none. */
  function isOnlyTried(value: unknown, { schema, returnType }: GraphQLResolveInfo): boolean {
    let declared: object = returnType;
    while ('ofType' in declared) declared = declared.ofType as object;
    if (
      declared === type ||
      defaults.typeResolver ||
      (isObject(value) && typeof value.__typename === 'string')
    )
      return false;
    return graphqlOf(schema).isAbstractType(declared) && !declared.resolveType;
  }

  type.isTypeOf = (value, context, info) => {
    const matches = isTypeOf ? isTypeOf.call(type, value, context, info) : !isOnlyTried(value, info);
    if (!isThenable(matches)) return tagIf(matches, value, context, info);
    return tagSetOf(info) ? matches.then((settled) => tagIf(settled, value, context, info)) : matches;
  };
  wrappers.add(type.isTypeOf);
}

/** An `id` that can't be had gives no tag. It fails the result only if it is selected. */
function attempt(read: () => unknown): unknown {
  try {
    return read();
  } catch {
    return undefined;
  }
}
