import {
  type ASTNode,
  type DocumentNode,
  type FieldNode,
  type FragmentDefinitionNode,
  Kind,
  type OperationDefinitionNode,
  print,
  type SelectionSetNode,
  type VariableDefinitionNode,
  visit,
} from 'graphql';

/** One subscriber's operation, without what no resolver of an event can see. */
export class Operation {
  readonly fragments = new Map<string, FragmentDefinitionNode>();
  /** The variables that matter, by name. */
  readonly variables: VariableDefinitionNode[];
  /** The root field's arguments that are ignored. */
  private readonly ignored = new Set<ASTNode>();
  private listed: ASTNode[] | undefined;
  private indexes: Map<ASTNode, number> | undefined;

  constructor(
    document: DocumentNode,
    readonly definition: OperationDefinitionNode,
    ignoreArguments: readonly string[],
  ) {
    for (const node of document.definitions) {
      if (node.kind === Kind.FRAGMENT_DEFINITION) this.fragments.set(node.name.value, node);
    }
    const idle = ignoreArguments.length > 0 ? this.ignore(ignoreArguments) : undefined;
    this.variables = (definition.variableDefinitions ?? [])
      .filter((node) => !idle?.has(nameOf(node)))
      .sort((a, b) => (nameOf(a) < nameOf(b) ? -1 : 1));
  }

  /** The same for two operations that may share. */
  get text(): string {
    const definitions = [
      { ...this.definition, variableDefinitions: this.variables },
      ...this.fragments.values(),
    ];
    const document: DocumentNode = { kind: Kind.DOCUMENT, definitions };
    if (this.ignored.size === 0) return print(document);
    return print(visit(document, { Argument: (node) => (this.ignored.has(node) ? null : undefined) }));
  }

  /** Its nodes, each at the same index as its twin in an operation of the same text. */
  get nodes(): ASTNode[] {
    if (this.listed) return this.listed;
    const nodes: ASTNode[] = (this.listed = []);
    this.walk((node) => nodes.push(node));
    return nodes;
  }

  /** A node's index in `nodes`, or -1. */
  indexOf(node: ASTNode): number {
    this.indexes ??= new Map(this.nodes.map((each, index) => [each, index]));
    return this.indexes.get(node) ?? -1;
  }

  private walk(onNode: (node: ASTNode) => void): void {
    const enter = (node: ASTNode): false | undefined => {
      if (node.kind === Kind.VARIABLE_DEFINITION || this.ignored.has(node)) return false;
      onNode(node);
      return undefined;
    };
    for (const definition of [this.definition, ...this.fragments.values()]) visit(definition, { enter });
  }

  /** Notes the arguments to ignore, and gives the variables that are used nowhere else. */
  private ignore(names: readonly string[]): Set<string> {
    // A fragment that is also spread below the root has resolvers there that read its arguments.
    const nested = new Set<string>();
    const markNested = (root: ASTNode): void =>
      void visit(root, { FragmentSpread: ({ name }) => void nested.add(name.value) });
    this.forRootFields(new Set(), (field) => markNested(field));
    for (const name of nested) if (this.fragments.has(name)) markNested(this.fragments.get(name)!);

    const idle = new Set<string>();
    this.forRootFields(nested, (field) => {
      for (const argument of field.arguments ?? []) {
        if (!names.includes(argument.name.value)) continue;
        this.ignored.add(argument);
        visit(argument, { Variable: ({ name }) => void idle.add(name.value) });
      }
    });
    this.walk((node) => node.kind === Kind.VARIABLE && idle.delete(node.name.value));
    return idle;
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

/** A variable's name. */
export function nameOf(definition: VariableDefinitionNode): string {
  return definition.variable.name.value;
}
