// graphql's coercion of variables and arguments costs as much as the rest of a compiled execution. These functions
// handle the usual inputs, which are valid scalars and enums, and leave every other input to graphql. On
// graphql 17, whose variables also record where they came from, they leave all inputs to it.
import {
  type FieldNode,
  getArgumentValues,
  getNullableType,
  getVariableValues,
  type GraphQLArgument,
  type GraphQLField,
  type GraphQLSchema,
  isEnumType,
  isLeafType,
  isNonNullType,
  isSpecifiedScalarType,
  Kind,
  typeFromAST,
  valueFromAST,
  type ValueNode,
  type VariableDefinitionNode,
} from 'graphql';
import { IS_17 } from './graphql-version';

/** The variables of one execution, as resolvers get them in `info`. */
export type Variables = Record<string, unknown>;

/** Returns the coerced values of variables, by name. */
export function coercedOf(variables: Variables): Variables {
  return IS_17 ? (variables.coerced as Variables) : variables;
}

/** Gives one input's coerced value. It gives `undefined` if graphql has to decide. */
type InputReader = (from: Variables) => unknown;

/** What a reader gives for an optional input that has no value, and so gets no key. */
const ABSENT = Symbol('absent');

/** Makes the function that coerces an operation's variables. That function returns `undefined` for invalid ones. */
export function compileVariables(
  schema: GraphQLSchema,
  definitions: readonly VariableDefinitionNode[],
): (given: Variables) => Variables | undefined {
  if (IS_17)
    return (given) =>
      (getVariableValues(schema, definitions, given, { maxErrors: 1 }) as { variableValues?: Variables })
        .variableValues;
  const names = definitions.map(({ variable }) => variable.name.value);
  const readers = definitions.map((definition) => variableReader(schema, definition));
  return (given) =>
    readAll(names, readers, given) ?? getVariableValues(schema, definitions, given, { maxErrors: 1 }).coerced;
}

/** Makes the function that gives a field's arguments. That function throws for invalid ones. */
export function compileArguments(
  field: GraphQLField<unknown, unknown>,
  node: FieldNode,
): (variables: Variables) => Variables {
  if (IS_17) return (variables) => getArgumentValues(field, node, variables);
  if (field.args.length === 0) return () => ({});
  const names = field.args.map(({ name }) => name);
  const readers = field.args.map((argument) =>
    argumentReader(argument, node.arguments?.find(({ name }) => name.value === argument.name)?.value),
  );
  return (variables) => readAll(names, readers, variables) ?? getArgumentValues(field, node, variables);
}

function readAll(names: string[], readers: InputReader[], from: Variables): Variables | undefined {
  const values: Variables = {};
  for (let index = 0; index < names.length; index++) {
    const value = readers[index]!(from);
    if (value === undefined || names[index] === '__proto__') return undefined;
    if (value !== ABSENT) values[names[index]!] = value;
  }
  return values;
}

function variableReader(schema: GraphQLSchema, definition: VariableDefinitionNode): InputReader {
  const name = definition.variable.name.value;
  const declared = typeFromAST(schema, definition.type);
  const type = getNullableType(declared);
  if (!isLeafType(type)) return () => undefined;
  const { defaultValue } = definition;
  const isRequired = isNonNullType(declared);
  const whenAbsent = defaultValue ? constantOf(defaultValue, type) : isRequired ? undefined : ABSENT;
  return (given) => {
    if (!Object.hasOwn(given, name)) return whenAbsent;
    const value = given[name];
    if (value == null) return isRequired ? undefined : null;
    try {
      return type.parseValue(value) as unknown;
    } catch {
      return undefined;
    }
  };
}

function argumentReader({ type, defaultValue }: GraphQLArgument, node: ValueNode | undefined): InputReader {
  const isRequired = isNonNullType(type);
  const whenAbsent = defaultValue !== undefined ? defaultValue : isRequired ? undefined : ABSENT;
  if (node?.kind !== Kind.VARIABLE) {
    const constant = node ? constantOf(node, type) : whenAbsent;
    return () => constant;
  }
  const name = node.name.value;
  return (variables) => {
    if (!Object.hasOwn(variables, name)) return whenAbsent;
    return isRequired ? (variables[name] ?? undefined) : variables[name];
  };
}

/**
 * Returns a literal's value if all executions may share it. A list, an input object or a custom scalar gives
 * `undefined`, because one user's resolver could change it for the others.
 */
function constantOf(node: ValueNode, type: GraphQLArgument['type']): unknown {
  const nullable = getNullableType(type);
  const isConstant = isEnumType(nullable) || (isLeafType(nullable) && isSpecifiedScalarType(nullable));
  return isConstant ? valueFromAST(node, type) : undefined;
}
