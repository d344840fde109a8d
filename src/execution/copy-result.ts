import type { ASTNode, ExecutionResult, GraphQLError, SourceLocation } from 'graphql';
import { isObject } from '../util/check';
import { deepCopy } from '../util/copy';
import type { OperationSyntax } from './operation-syntax';

/**
 * Copies a shared result for one subscriber. Only `data` stays shared. The errors of the copy point into the
 * subscriber's `own` document, whose layout may differ from that of the one that was `executed`.
 */
export function copyResultFor(
  shared: ExecutionResult,
  executed: OperationSyntax,
  own: OperationSyntax,
): ExecutionResult {
  const result = { ...shared };
  if (shared.errors) result.errors = shared.errors.map((error) => copyErrorFor(error, executed, own));
  if (shared.extensions) result.extensions = deepCopy(shared.extensions);
  return result;
}

function copyErrorFor(error: GraphQLError, executed: OperationSyntax, own: OperationSyntax): GraphQLError {
  if (!isObject(error)) return error;
  const ownNodeFor = (node: ASTNode | undefined): ASTNode | undefined =>
    node && own.nodes[executed.indexOf(node)];
  const nodes = error.nodes?.map((node) => ownNodeFor(node) ?? node);
  const changes: Record<string, unknown> = {
    stack: error.stack,
    path: deepCopy(error.path),
    extensions: deepCopy(error.extensions),
    nodes,
    // Some executors give an error locations but no nodes, so the node is looked up by its location.
    locations: error.locations?.map((location) => {
      if (nodes) return { ...location };
      const ownNode = ownNodeFor(executed.nodes.find((node) => startsAt(node, location)));
      const { line, column } = ownNode?.loc?.startToken ?? location;
      return { line, column };
    }),
  };
  if (nodes?.some((node, index) => node !== error.nodes![index])) {
    const located = nodes.flatMap(({ loc }) => loc ?? []);
    const hasLocations = located.length > 0;
    changes.source = located[0]?.source;
    changes.positions = hasLocations ? located.map(({ start }) => start) : undefined;
    changes.locations = hasLocations
      ? located.map(({ startToken: { line, column } }) => ({ line, column }))
      : undefined;
  }

  const properties = Object.getOwnPropertyDescriptors(error) as PropertyDescriptorMap;
  for (const [name, value] of Object.entries(changes)) {
    const { enumerable } = properties[name] ?? {};
    if (name in properties) properties[name] = { value, enumerable, writable: true, configurable: true };
  }
  return Object.create(Object.getPrototypeOf(error) as object, properties) as GraphQLError;
}

function startsAt({ loc }: ASTNode, { line, column }: SourceLocation): boolean {
  return loc?.startToken.line === line && loc.startToken.column === column;
}
