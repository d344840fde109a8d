import {
  getNamedType,
  getNullableType,
  type GraphQLNamedType,
  type GraphQLSchema,
  type GraphQLType,
  isInterfaceType,
  isListType,
  isObjectType,
  Kind,
  type SelectionSetNode,
} from 'graphql';
import { isObject } from '../util/check';
import type { Operation } from './operation';

/** What execution builds under one key of a result: lists to some depth, round objects or leaves. */
interface Branch {
  readonly key: string;
  readonly lists: number;
  readonly leaves: boolean;
  /** Each selection set of the objects, with the type that it selects from. Empty for leaves. */
  readonly selections: Map<SelectionSetNode, GraphQLNamedType | null | undefined>;
  children?: Branch[];
}

/** Freezes what execution built of a result. The value of a custom scalar is the application's, and is left alone. */
export class Freezer {
  private readonly root: Branch;

  constructor(
    private readonly schema: GraphQLSchema,
    private readonly operation: Operation,
  ) {
    const selections = new Map([[operation.definition.selectionSet, schema.getSubscriptionType()]]);
    this.root = { key: 'data', lists: 0, leaves: false, selections };
  }

  freeze(value: unknown, branch = this.root, lists = branch.lists): void {
    if (!isObject(value) || (lists === 0 && branch.leaves)) return;
    Object.freeze(value);
    if (lists === 0) {
      for (const child of (branch.children ??= this.childrenOf(branch))) this.freeze(value[child.key], child);
    } else if (Array.isArray(value)) {
      for (const item of value) this.freeze(item, branch, lists - 1);
    }
  }

  /** Type conditions can be ignored: validation gives a key the same shape under all of them. */
  private childrenOf(parent: Branch): Branch[] {
    const { schema, operation } = this;
    const children = new Map<string, Branch>();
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
        const lists = field ? listsIn(field.type) : 0;
        if (!field || (lists === 0 && !node.selectionSet)) continue;
        const key = (node.alias ?? node.name).value;
        const leaves = !node.selectionSet;
        if (!children.has(key)) children.set(key, { key, lists, leaves, selections: new Map() });
        if (node.selectionSet) children.get(key)!.selections.set(node.selectionSet, getNamedType(field.type));
      }
    }
    return [...children.values()];
  }
}

function listsIn(type: GraphQLType): number {
  const nullable = getNullableType(type);
  return isListType(nullable) ? 1 + listsIn(nullable.ofType) : 0;
}
