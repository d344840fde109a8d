import { createHash } from 'node:crypto';
import { type ExecutionArgs, getNamedType, type GraphQLType, isInputObjectType, typeFromAST } from 'graphql';
import { nameOf, type Operation } from './operation';

const DEEPEST = 64;
const INCOMPARABLE = new Error('The value has no text that stands for it');

const identities = new WeakMap<object, number>();
let lastIdentity = 0;

/** The same for subscribers that get the same result from an event. Nothing, if that can't be told. */
export function groupKey(args: ExecutionArgs, operation: Operation, scope: string): string | undefined {
  const { schema, fieldResolver, typeResolver } = args;
  const given = args.variableValues ?? {};
  try {
    const variables = operation.variables.map((definition) => {
      const name = nameOf(definition);
      return Object.hasOwn(given, name)
        ? encode(given[name], typeFromAST(schema, definition.type), 0)
        : 'absent';
    });
    const parts = [[schema, fieldResolver, typeResolver].map(identityOf), scope, operation.text, variables];
    // A digest, so that a group holds little however large its document.
    return createHash('sha256').update(JSON.stringify(parts)).digest('base64');
  } catch (error) {
    if (error === INCOMPARABLE) return undefined;
    throw error;
  }
}

function identityOf(value: object | null | undefined): number {
  if (!value) return 0;
  if (!identities.has(value)) identities.set(value, ++lastIdentity);
  return identities.get(value)!;
}

/** The value as it was sent: what a custom scalar parses it into may have no text of its own. */
function encode(value: unknown, type: GraphQLType | undefined, depth: number): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (value == null || typeof value === 'boolean' || typeof value === 'number') {
    return Object.is(value, -0) ? '-0' : String(value);
  }
  if (depth === DEEPEST) throw INCOMPARABLE;
  if (Array.isArray(value)) return `[${Array.from(value, (item) => encode(item, type, depth + 1)).join()}]`;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Date.prototype) return `date ${(value as Date).getTime()}`;
  if (prototype !== null && prototype !== Object.prototype) throw INCOMPARABLE;

  // Coercion puts an input object's fields in order. A custom scalar's resolver sees them as they came.
  const named = type && getNamedType(type);
  const fields = isInputObjectType(named) ? named.getFields() : undefined;
  const entries = Object.entries(value).map(
    ([name, item]) => `${JSON.stringify(name)}:${encode(item, fields?.[name]?.type, depth + 1)}`,
  );
  return `{${(fields ? entries.sort() : entries).join()}}`;
}
