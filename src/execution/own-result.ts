import type { ASTNode, ExecutionResult, GraphQLError, SourceLocation } from 'graphql';
import { isObject } from '../util/check';
import { copyOf } from '../util/copy';
import type { Operation } from './operation';

/** A shared result for one subscriber. All but `data` is its own, and errors point into its document. */
export function ownResult(shared: ExecutionResult, executed: Operation, own: Operation): ExecutionResult {
  const result = { ...shared };
  if (shared.errors) result.errors = shared.errors.map((error) => ownError(error, executed, own));
  if (shared.extensions) result.extensions = copyOf(shared.extensions);
  return result;
}

function ownError(error: GraphQLError, executed: Operation, own: Operation): GraphQLError {
  if (!isObject(error)) return error;
  const twinOf = (node: ASTNode | undefined): ASTNode | undefined =>
    node && own.nodes[executed.indexOf(node)];
  const nodes = error.nodes?.map((node) => twinOf(node) ?? node);
  const changes: Record<string, unknown> = {
    stack: error.stack,
    path: copyOf(error.path),
    extensions: copyOf(error.extensions),
    nodes,
    // Other executors give locations without nodes.
    locations: error.locations?.map((place) => {
      if (nodes) return { ...place };
      const twin = twinOf(executed.nodes.find((node) => startsAt(node, place)));
      const { line, column } = twin?.loc?.startToken ?? place;
      return { line, column };
    }),
  };
  if (nodes?.some((node, index) => node !== error.nodes![index])) {
    const located = nodes.flatMap(({ loc }) => loc ?? []);
    const some = located.length > 0;
    changes.source = located[0]?.source;
    changes.positions = some ? located.map(({ start }) => start) : undefined;
    changes.locations = some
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
