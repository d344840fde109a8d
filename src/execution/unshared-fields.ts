import type { GraphQLField, GraphQLSchema } from 'graphql';
import type { Delivery } from '../core/delivery';
import { graphqlOf } from './graphql-of';
import type { OperationSyntax } from './operation-syntax';

/** The fields of each schema that have been reported. */
const reportedFields = new WeakMap<GraphQLSchema, Set<string>>();

/**
 * Sends the `unshared` event to the engine that brought the message, once for each field. Only a plan tells which
 * field has read, as `reader`. Otherwise this names the fields whose resolvers spell out the read, or else the
 * subscription's own field.
 */
export function reportUnshared(
  schema: GraphQLSchema,
  operation: OperationSyntax,
  key: PropertyKey,
  reporter: Delivery['reporter'],
  reader?: string,
  reason?: string,
): void {
  if (!reporter) return;
  const property = String(key);
  const reported = reportedFields.get(schema) ?? new Set();
  reportedFields.set(schema, reported);
  for (const field of reader ? [reader] : likelyReaders(schema, operation, property)) {
    if (reported.has(field)) continue;
    reported.add(field);
    reporter.emit({ type: 'unshared', field, property, ...(reason && { reason }) });
  }
}

function likelyReaders(schema: GraphQLSchema, operation: OperationSyntax, property: string): string[] {
  const fields = [...fieldsOf(schema, operation)];
  const readers = fields.filter(([, { resolve }]) => resolve && readsProperty(String(resolve), property));
  return (readers.length > 0 ? readers : fields.slice(0, 1)).map(([name]) => name);
}

/** The fields that an operation selects, by names such as `Post.author`. The subscription's own field is first. */
function fieldsOf(
  schema: GraphQLSchema,
  operation: OperationSyntax,
): Map<string, GraphQLField<unknown, unknown>> {
  const { TypeInfo, visit, visitWithTypeInfo, isAbstractType } = graphqlOf(schema);
  const fields = new Map<string, GraphQLField<unknown, unknown>>();
  const typeInfo = new TypeInfo(schema);
  const visitor = visitWithTypeInfo(typeInfo, {
    Field({ name }) {
      const parent = typeInfo.getParentType();
      if (!parent) return;
      for (const type of isAbstractType(parent) ? schema.getPossibleTypes(parent) : [parent]) {
        const field = type.getFields()[name.value];
        if (field) fields.set(`${type.name}.${field.name}`, field);
      }
    },
  });
  for (const definition of [operation.definition, ...operation.fragments.values()])
    visit(definition, visitor);
  const root = `${schema.getSubscriptionType()?.name}.`;
  return new Map([...fields].sort(([a], [b]) => Number(b.startsWith(root)) - Number(a.startsWith(root))));
}

const CONTEXT_PARAMETER = /^[^(]*\((?:\s*(?:\{[^}]*\}|[\w$]+)\s*,){2}\s*(\{[^)]*|[\w$]+)/;

/** Whether a resolver's source takes a property from its third parameter. */
function readsProperty(source: string, property: string): boolean {
  const parameter = CONTEXT_PARAMETER.exec(source)?.[1];
  if (!parameter) return false;
  if (parameter.startsWith('{')) return parameter.split(/[^\w$]+/).includes(property);
  const paths = source.replaceAll('?.', '.').split(/[^\w$.]+/);
  return paths.some((path) => `${path}.`.startsWith(`${parameter}.${property}.`));
}
