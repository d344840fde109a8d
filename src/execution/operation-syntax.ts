import {
  type ASTNode,
  type DocumentNode,
  type FieldNode,
  type FragmentDefinitionNode,
  Kind,
  type OperationDefinitionNode,
  type SelectionSetNode,
  type VariableDefinitionNode,
  visit,
} from 'graphql';
import { isObject } from '../util/check';
import { hashOf } from './key-parts';
import { isSyntax } from './prepared-operation';

/**
 * An operation of one document, reduced to what can affect an event's result. It leaves out the arguments named in
 * `ignoreArguments`, and the variables that only those arguments use.
 */
export class OperationSyntax {
  readonly fragments = new Map<string, FragmentDefinitionNode>();
  /** The variables that can affect a result, sorted by name. */
  readonly variables: VariableDefinitionNode[];
  /** Stands for the operation's syntax. Two subscribers can share results only if it is equal. */
  readonly digest: string;
  /** The arguments of the root field that `ignoreArguments` names. */
  private ignoredArguments: Set<ASTNode> | undefined;
  private cachedNodes: ASTNode[] | undefined;
  private indexes: Map<ASTNode, number> | undefined;
  private indexesByPlace: Map<string, number> | undefined;

  constructor(
    document: DocumentNode,
    readonly definition: OperationDefinitionNode,
    ignoreArguments: readonly string[],
  ) {
    for (const node of document.definitions) {
      if (node.kind === Kind.FRAGMENT_DEFINITION) this.fragments.set(node.name.value, node);
    }
    const unusedVariables =
      ignoreArguments.length > 0 ? this.markIgnoredArguments(ignoreArguments) : undefined;
    this.variables = (definition.variableDefinitions ?? [])
      .filter((node) => !unusedVariables?.has(variableName(node)))
      .sort((a, b) => (variableName(a) < variableName(b) ? -1 : 1));
    const definitions = [{ ...definition, variableDefinitions: this.variables }, ...this.fragments.values()];
    this.digest = hashOf(fingerprint(definitions, this.ignoredArguments));
  }

  /** The operation's AST nodes. Operations with the same `digest` have corresponding nodes at the same indexes. */
  get nodes(): ASTNode[] {
    if (this.cachedNodes) return this.cachedNodes;
    const nodes: ASTNode[] = (this.cachedNodes = []);
    this.walk((node) => nodes.push(node));
    return nodes;
  }

  /**
   * Returns a node's index in `nodes`, or -1 if it isn't there. The node may also come from another parse of the same
   * text, because an executor that compiles operations runs the first document that it was given.
   */
  indexOf(node: ASTNode): number {
    this.indexes ??= new Map(this.nodes.map((each, index) => [each, index]));
    const index = this.indexes.get(node);
    if (index !== undefined || !node.loc) return index ?? -1;
    this.indexesByPlace ??= new Map(this.nodes.map((each, index) => [placeOf(each), index]));
    const twin = this.indexesByPlace.get(placeOf(node)) ?? -1;
    return this.nodes[twin]?.loc?.source.body === node.loc.source.body ? twin : -1;
  }

  private walk(onNode: (node: ASTNode) => void): void {
    const enter = (node: ASTNode): false | undefined => {
      if (node.kind === Kind.VARIABLE_DEFINITION || this.ignoredArguments?.has(node)) return false;
      onNode(node);
      return undefined;
    };
    for (const definition of [this.definition, ...this.fragments.values()]) visit(definition, { enter });
  }

  /** Records the arguments to ignore, and returns the names of the variables that are used nowhere else. */
  private markIgnoredArguments(names: readonly string[]): Set<string> {
    // If a fragment is also spread below the root field, ordinary resolvers read its arguments, so they must be kept.
    const nested = new Set<string>();
    const markNested = (root: ASTNode): void =>
      void visit(root, { FragmentSpread: ({ name }) => void nested.add(name.value) });
    this.forRootFields(new Set(), (field) => markNested(field));
    for (const name of nested) if (this.fragments.has(name)) markNested(this.fragments.get(name)!);

    const unusedVariables = new Set<string>();
    this.forRootFields(nested, (field) => {
      for (const argument of field.arguments ?? []) {
        if (!names.includes(argument.name.value)) continue;
        (this.ignoredArguments ??= new Set()).add(argument);
        visit(argument, { Variable: ({ name }) => void unusedVariables.add(name.value) });
      }
    });
    this.walk((node) => node.kind === Kind.VARIABLE && unusedVariables.delete(node.name.value));
    return unusedVariables;
  }

  private forRootFields(skipped: Set<string>, onField: (field: FieldNode) => void): void {
    const sets = new Set<SelectionSetNode | undefined>([this.definition.selectionSet]);
    for (const set of sets) {
      for (const node of set?.selections ?? []) {
        if (node.kind === Kind.FIELD) onField(node);
        else if (node.kind === Kind.INLINE_FRAGMENT) sets.add(node.selectionSet);
        else if (!skipped.has(node.name.value)) sets.add(this.fragments.get(node.name.value)?.selectionSet);
      }
    }
  }
}

/**
 * Returns a text that is equal only for trees with the same syntax, however they are laid out. The list items in
 * `omitted` are left out, and an empty list counts as no list. graphql's `print` would cost many times more.
 */
export function fingerprint(tree: unknown, omitted?: ReadonlySet<ASTNode>): string {
  // The length keeps a client's string from being mistaken for structure.
  if (typeof tree === 'string') return `${tree.length}:${tree}`;
  if (!isObject(tree)) return tree ? '+' : '';
  let text = '';
  if (Array.isArray(tree)) {
    for (const item of tree) if (!omitted?.has(item as ASTNode)) text += fingerprint(item, omitted);
    return text;
  }
  if (tree.kind === 'Name') return fingerprint(tree.value);
  for (const key in tree) {
    const part = isSyntax(key) ? fingerprint(tree[key], omitted) : '';
    if (part) text += `${key}=${part};`;
  }
  return `{${text}}`;
}

function placeOf({ kind, loc }: ASTNode): string {
  return `${kind} ${loc?.start}`;
}

/** Returns the name of the variable that a definition declares. */
export function variableName(definition: VariableDefinitionNode): string {
  return definition.variable.name.value;
}
