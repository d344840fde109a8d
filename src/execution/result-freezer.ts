import {
  type GraphQLNamedType,
  type GraphQLSchema,
  type GraphQLType,
  Kind,
  type SelectionSetNode,
} from 'graphql';
import { isObject } from '../util/check';
import { graphqlOf } from './graphql-of';
import type { OperationSyntax } from './operation-syntax';

/** The shape of the value under one key of a result: objects or leaves, inside `listDepth` levels of lists. */
interface FieldShape {
  readonly key: string;
  readonly listDepth: number;
  readonly isLeaf: boolean;
  /** The selection sets that apply to the objects, each with the type that it selects from. A leaf has none. */
  readonly selections: Map<SelectionSetNode, GraphQLNamedType | null | undefined>;
  children?: FieldShape[];
}

/**
 * Freezes the objects and lists of a result, so that one subscriber's hook can't change the data that others get. The
 * value of a custom scalar belongs to the application, and is left alone.
 */
export class ResultFreezer {
  private static readonly latest = new WeakMap<OperationSyntax, ResultFreezer>();
  private readonly root: FieldShape;

  /** Returns a freezer, which groups that differ only in variables or scope have in common. */
  static for(schema: GraphQLSchema, operation: OperationSyntax): ResultFreezer {
    let freezer = this.latest.get(operation);
    if (freezer?.schema !== schema)
      this.latest.set(operation, (freezer = new ResultFreezer(schema, operation)));
    return freezer;
  }

  private constructor(
    private readonly schema: GraphQLSchema,
    private readonly operation: OperationSyntax,
  ) {
    const { definition } = operation;
    const selections = new Map([[definition.selectionSet, schema.getRootType(definition.operation)]]);
    this.root = { key: 'data', listDepth: 0, isLeaf: false, selections };
  }

  freeze(value: unknown, shape = this.root, listDepth = shape.listDepth): void {
    if (!isObject(value) || (listDepth === 0 && shape.isLeaf)) return;
    // What is frozen is the common part of a result that is shared by field, and has been gone through.
    if (Object.isFrozen(value)) return;
    Object.freeze(value);
    if (listDepth === 0) {
      for (const child of (shape.children ??= this.childrenOf(shape))) this.freeze(value[child.key], child);
    } else if (Array.isArray(value)) {
      for (const item of value) this.freeze(item, shape, listDepth - 1);
    }
  }

  /**
   * Finds the fields below a field. Validation gives a key the same shape under every type condition, so they are
   * merged.
   */
  private childrenOf(parent: FieldShape): FieldShape[] {
    const { schema, operation } = this;
    const { getNamedType, isInterfaceType, isObjectType } = graphqlOf(schema);
    const children = new Map<string, FieldShape>();
    const selections = new Map(parent.selections);
    for (const [set, type] of selections) {
      for (const node of set.selections) {
        if (node.kind !== Kind.FIELD) {
          const fragment =
            node.kind === Kind.INLINE_FRAGMENT ? node : operation.fragments.get(node.name.value);
          const condition = fragment?.typeCondition?.name.value;
          if (fragment) selections.set(fragment.selectionSet, condition ? schema.getType(condition) : type);
          continue;
        }
        const field =
          isObjectType(type) || isInterfaceType(type) ? type.getFields()[node.name.value] : undefined;
        const listDepth = field ? listDepthOf(schema, field.type) : 0;
        if (!field || (listDepth === 0 && !node.selectionSet)) continue;
        const key = (node.alias ?? node.name).value;
        const isLeaf = !node.selectionSet;
        if (!children.has(key)) children.set(key, { key, listDepth, isLeaf, selections: new Map() });
        if (node.selectionSet) children.get(key)!.selections.set(node.selectionSet, getNamedType(field.type));
      }
    }
    return [...children.values()];
  }
}

function listDepthOf(schema: GraphQLSchema, type: GraphQLType): number {
  const { getNullableType, isListType } = graphqlOf(schema);
  const nullable = getNullableType(type);
  return isListType(nullable) ? 1 + listDepthOf(schema, nullable.ofType) : 0;
}
