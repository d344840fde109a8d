import type { ExecutionArgs, GraphQLSchema, GraphQLType } from 'graphql';
import { isObject } from '../util/check';
import { graphqlOf } from './graphql-of';
import { hashOf, identityOf } from './key-parts';
import { type OperationSyntax, variableName } from './operation-syntax';

const MAX_DEPTH = 64;
/** A longer key is replaced by its digest, so that it stays small however large the variables are. */
const MAX_KEY_LENGTH = 256;
const INCOMPARABLE = new Error('The value has no text that stands for it');

/**
 * Returns a key that is equal for subscribers who get the same result from an event. Returns `undefined` if a
 * variable can't be compared by value, in which case the subscriber shares with nobody.
 */
export function groupKey(args: ExecutionArgs, operation: OperationSyntax, scope: string): string | undefined {
  const { schema, fieldResolver, typeResolver } = args;
  const given = args.variableValues ?? {};
  try {
    let key = `${identityOf(schema)} ${identityOf(fieldResolver)} ${identityOf(typeResolver)}`;
    key += ` ${operation.digest} ${scope.length}:${scope}`;
    for (const definition of operation.variables) {
      const name = variableName(definition);
      const value = given[name];
      const type = isObject(value) ? graphqlOf(schema).typeFromAST(schema, definition.type) : undefined;
      key += Object.hasOwn(given, name) ? `,${encode(schema, value, type, 0)}` : ',absent';
    }
    return key.length > MAX_KEY_LENGTH ? hashOf(key) : key;
  } catch (error) {
    if (error === INCOMPARABLE) return undefined;
    throw error;
  }
}

/** Encodes a variable as the client sent it, because what a custom scalar parses it into may not be comparable. */
function encode(schema: GraphQLSchema, value: unknown, type: GraphQLType | undefined, depth: number): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (value == null || typeof value === 'boolean' || typeof value === 'number') {
    return Object.is(value, -0) ? '-0' : String(value);
  }
  if (depth === MAX_DEPTH) throw INCOMPARABLE;
  if (Array.isArray(value))
    return `[${Array.from(value, (item) => encode(schema, item, type, depth + 1)).join()}]`;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Date.prototype) return `date ${(value as Date).getTime()}`;
  if (prototype !== null && prototype !== Object.prototype) throw INCOMPARABLE;

  // The order of an input object's fields doesn't matter, because coercion sorts them. Inside a custom scalar it
  // does, because resolvers see those fields in the order in which they were sent.
  const { getNamedType, isInputObjectType } = graphqlOf(schema);
  const named = type && getNamedType(type);
  const fields = isInputObjectType(named) ? named.getFields() : undefined;
  const entries = Object.entries(value).map(
    ([name, item]) => `${JSON.stringify(name)}:${encode(schema, item, fields?.[name]?.type, depth + 1)}`,
  );
  return `{${(fields ? entries.sort() : entries).join()}}`;
}
