// A document with few tokens can still be costly. Validation compares every two fields that share a response name,
// and fragments that spread each other twice double the work of execution at each level. A field that fails costs an
// error each time that it is selected. This file counts all three kinds of work before graphql does any of it.
import {
  type DocumentNode,
  type FieldNode,
  type FragmentDefinitionNode,
  Kind,
  type SelectionNode,
  type SelectionSetNode,
} from 'graphql';
import { DocumentTooLarge, MAX_DEPTH } from './document-text';

/** A low `maxTokens` limits the text alone, because this much work is cheap. */
const MIN_FIELD_LIMIT = 20_000;
/** graphql takes about twenty times as long to make a field's error as to execute the field. */
const FIELDS_PER_REPEAT = 20;
/** Client libraries add these to every object. */
const UBIQUITOUS = new Set(['__typename', 'id']);
/** A step is about what it costs to compare two fragments' names. Comparing two fields is two steps. */
const STEPS_PER_FIELD = 25;
const CHARACTERS_PER_STEP = 64;
/** A field beneath `__schema` runs for every type. The standard introspection query has about 250 of them. */
const INTROSPECTION_WEIGHT = 20;
/** Each error repeats the response names that lead to its field. */
const MAX_PATH_LENGTH = 4096;

/** The fragments through which a selection was reached, innermost first. */
type Trail = { readonly fragment: FragmentDefinitionNode; readonly outer: Trail } | undefined;

/** A selection set at one of the places where it is used. */
interface Use {
  readonly set: SelectionSetNode;
  readonly trail: Trail;
  readonly depth: number;
}

/** The fields that are merged under one response name. */
interface FieldGroup {
  count: number;
  isIntrospection: boolean;
  readonly subselections: Use[];
}

/** What a document selects once its fragments are expanded. */
export interface DocumentShape {
  readonly fields: number;
  readonly aliases: number;
}

/** Throws `DocumentTooLarge` if a document is too costly to validate or execute. */
export function checkDocumentShape(document: DocumentNode, maxTokens: number): DocumentShape {
  if (maxTokens === Infinity) return { fields: 0, aliases: 0 };
  const { fields, aliases } = new Expansion(document, maxTokens);
  return { fields, aliases };
}

/** Merges fields and expands fragments as execution does, as if every type condition held. */
class Expansion {
  fields = 0;
  aliases = 0;
  private readonly maxFields: number;
  private stepsLeft: number;
  /** How often each field has been selected under its own name. */
  private readonly selections = new Map<string, number>();
  private readonly fragments = new Map<string, FragmentDefinitionNode>();
  private readonly reached = new Set<FragmentDefinitionNode>();

  constructor(
    { definitions }: DocumentNode,
    private readonly maxTokens: number,
  ) {
    this.maxFields = Math.max(maxTokens, MIN_FIELD_LIMIT);
    this.stepsLeft = this.maxFields * STEPS_PER_FIELD;
    const fragments = definitions.filter((node) => node.kind === Kind.FRAGMENT_DEFINITION);
    for (const fragment of fragments) this.fragments.set(fragment.name.value, fragment);
    const operations = definitions.filter((node) => node.kind === Kind.OPERATION_DEFINITION);
    // A fragment that nothing uses is validated all the same.
    for (const node of [...operations, ...fragments]) {
      if (node.kind === Kind.OPERATION_DEFINITION || !this.reached.has(node))
        this.expand([{ set: node.selectionSet, trail: undefined, depth: 1 }], 1, 0);
    }
  }

  private expand(uses: Use[], weight: number, pathLength: number): void {
    const groups = this.collectFields(uses);
    this.fields += groups.size * weight;
    if (this.fields > this.maxFields) this.refuse('selects too many fields once its fragments are expanded');
    for (const [responseName, { subselections, isIntrospection }] of groups) {
      const length = pathLength + responseName.length;
      if (length > MAX_PATH_LENGTH) this.refuse(`has a path of more than ${MAX_PATH_LENGTH} characters`);
      if (subselections.length > 0)
        this.expand(subselections, isIntrospection ? INTROSPECTION_WEIGHT : weight, length);
    }
  }

  /** Groups the fields of `uses` by response name. The fragments that it meets are added to `uses`. */
  private collectFields(uses: Use[]): Map<string, FieldGroup> {
    const groups = new Map<string, FieldGroup>();
    const spread = new Set<string>();
    for (const { set, trail, depth } of uses) {
      if (depth > MAX_DEPTH) this.refuse(`is nested more than ${MAX_DEPTH} deep`);
      for (const node of set.selections) {
        const argumentTokens = countArgumentTokens(node);
        this.spend(1 + argumentTokens);
        if (node.kind === Kind.FIELD) {
          const group = this.addField(groups, node, argumentTokens);
          if (node.selectionSet)
            group.subselections.push({ set: node.selectionSet, trail, depth: depth + 1 });
        } else if (node.kind === Kind.INLINE_FRAGMENT) {
          uses.push({ set: node.selectionSet, trail, depth: depth + 1 });
        } else if (!spread.has(node.name.value)) {
          this.spend(spread.add(node.name.value).size * 2);
          const fragment = this.fragments.get(node.name.value);
          // Validation reports a fragment that is unknown, or that spreads itself.
          if (!fragment || this.isOnTrail(fragment, trail)) continue;
          this.reached.add(fragment);
          uses.push({ set: fragment.selectionSet, trail: { fragment, outer: trail }, depth: depth + 1 });
        }
      }
    }
    this.spend((groups.size * spread.size) / 2);
    return groups;
  }

  private addField(groups: Map<string, FieldGroup>, node: FieldNode, argumentTokens: number): FieldGroup {
    const { value: responseName } = node.alias ?? node.name;
    let group = groups.get(responseName);
    if (!group) {
      groups.set(responseName, (group = { count: 0, isIntrospection: false, subselections: [] }));
      this.countRepeat(node);
    }
    group.isIntrospection ||= node.name.value === '__schema';
    // Each earlier field of the group is compared with this one, arguments and all.
    const characters = (node.arguments?.at(-1)?.loc!.end ?? node.loc!.start) - node.loc!.start;
    this.spend(group.count++ * (2 + argumentTokens + Math.floor(characters / CHARACTERS_PER_STEP)));
    return group;
  }

  /** Only aliases, and fragments or types that lead back to a field, let a client multiply its errors. */
  private countRepeat({ alias, name: { value: name } }: FieldNode): void {
    const max = Math.floor(this.maxFields / FIELDS_PER_REPEAT);
    if (alias) {
      if (++this.aliases > max) this.refuse(`has more than ${max} aliases once its fragments are expanded`);
    } else if (!UBIQUITOUS.has(name)) {
      const count = (this.selections.get(name) ?? 0) + 1;
      if (count > max) this.refuse(`selects "${name}" in more than ${max} places`);
      this.selections.set(name, count);
    }
  }

  private isOnTrail(fragment: FragmentDefinitionNode, trail: Trail): boolean {
    for (; trail; trail = trail.outer) {
      if (trail.fragment === fragment) return true;
      this.spend(1);
    }
    return false;
  }

  private spend(steps: number): void {
    this.stepsLeft -= steps;
    if (this.stepsLeft < 0) this.refuse('repeats fields or fragments too often');
  }

  private refuse(fault: string): never {
    throw new DocumentTooLarge(fault, this.maxTokens);
  }
}

/** Counts the tokens of a selection's arguments and directives. */
function countArgumentTokens(node: SelectionNode): number {
  const fieldArguments = node.kind === Kind.FIELD ? node.arguments : undefined;
  const first = fieldArguments?.[0] ?? node.directives?.[0];
  if (!first) return 0;
  const { endToken } = (node.directives?.at(-1) ?? fieldArguments!.at(-1)!).loc!;
  let count = 1;
  for (let token = first.loc!.startToken; token !== endToken; token = token.next!) count++;
  return count;
}
