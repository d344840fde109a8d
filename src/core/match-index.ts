import { type Condition, type MatchField, isSet, type Match, type Term, termsAt } from './match';

/** A list up to this length costs about as much as its subscription does, and is always indexed. */
const SHORT_LIST_LENGTH = 8;
/** How many places the values of one longer list may take, in all indexes together. Past that it isn't indexed. */
const MAX_PLACES_PER_LIST = 20_000;
const placesByList = new WeakMap<ReadonlySet<Term>, number>();

/** What the index holds. Serials are unique, and give the order in which members are served. */
interface IndexMember {
  readonly serial: number;
}

/** The edges that leave one node and test the same key: one child for each value that someone wants. */
interface IndexBranch<T> extends MatchField {
  readonly parent: IndexNode<T>;
  readonly children: Map<Term, IndexNode<T>>;
}

/** The members that a payload may match if it passes every test on the way from the root to here. */
class IndexNode<T> {
  branches: Map<string, IndexBranch<T>> | undefined = undefined;
  /** Most nodes have a single member, which is kept here to save the memory of a set. */
  private sole: T | undefined = undefined;
  private others: Set<T> | undefined = undefined;

  constructor(
    /** The branch that leads here. The root has none. */
    private readonly origin: IndexBranch<T> | undefined,
    private readonly term: Term,
  ) {}

  get size(): number {
    return (this.sole ? 1 : 0) + (this.others?.size ?? 0);
  }

  add(member: T): void {
    if (this.size === 0) this.sole = member;
    else (this.others ??= new Set()).add(member);
  }

  delete(member: T): void {
    if (this.sole === member) this.sole = undefined;
    else if (this.others?.delete(member) && this.others.size === 0) this.others = undefined;
  }

  /** Appends the members in the order in which they were added. */
  collect(found: T[]): void {
    if (this.sole) found.push(this.sole);
    if (this.others) for (const member of this.others) found.push(member);
  }

  /** The child for one value of a condition's key. It is made if it doesn't exist. */
  childFor({ key, path }: Condition, term: Term): IndexNode<T> {
    const branches = (this.branches ??= new Map<string, IndexBranch<T>>());
    let branch = branches.get(key);
    if (!branch) branches.set(key, (branch = { parent: this, key, path, children: new Map() }));
    let child = branch.children.get(term);
    if (!child) branch.children.set(term, (child = new IndexNode(branch, term)));
    return child;
  }

  /** Removes this node if it is empty. It then returns the parent, which may have become empty too. */
  prune(): IndexNode<T> | undefined {
    if (!this.origin || this.size > 0 || this.branches) return undefined;
    const { parent, key, children } = this.origin;
    children.delete(this.term);
    if (children.size === 0) parent.branches!.delete(key);
    if (parent.branches!.size === 0) parent.branches = undefined;
    return parent;
  }
}

/**
 * Finds the subscribers that a payload may match, without visiting the others. It is a tree in which each edge tests
 * one key for one value, and a member without conditions stands at the root.
 *
 * A member's single-valued conditions form one path, so they are indexed together however common each is alone. At
 * the end of that path, the member stands under each value of one of its lists. Its other lists aren't indexed,
 * because that would take the product of their lengths in memory. Nor is a long list that many topics or subscribers
 * share. The caller must therefore still run the predicate.
 */
export class MatchIndex<T extends IndexMember> {
  /** How many payloads it has found the candidates for. */
  lookups = 0;
  private readonly root = new IndexNode<T>(undefined, null);
  /** The nodes at which each member with a match stands. */
  private readonly places = new Map<T, IndexNode<T>[]>();
  /** The long list under whose values a member stands. */
  private readonly longLists = new Map<T, ReadonlySet<Term>>();

  /** Whether any member has a match. If none has, the index saves nothing. */
  get hasMatches(): boolean {
    return this.places.size > 0;
  }

  /** Adds a member. One without a match is a candidate for every payload. */
  add(member: T, match: Match | undefined): void {
    if (!match) return this.root.add(member);
    const nodes = this.nodesFor(member, match);
    for (const node of nodes) node.add(member);
    this.places.set(member, nodes);
  }

  delete(member: T): void {
    for (const node of this.places.get(member) ?? [this.root]) {
      node.delete(member);
      for (let at: IndexNode<T> | undefined = node; at;) at = at.prune();
    }
    this.places.delete(member);
    const list = this.longLists.get(member);
    if (list) placesByList.set(list, placesOf(list) - list.size);
    this.longLists.delete(member);
  }

  /** The members that may match, once each and in order. It throws if reading the payload does. */
  candidates(payload: unknown): T[] {
    const found: T[] = [];
    let occupiedNodes = 0;
    const reached = [this.root];
    for (const node of reached) {
      if (node.size > 0) occupiedNodes++;
      node.collect(found);
      if (node.branches) for (const branch of node.branches.values()) follow(branch, payload, reached);
    }
    this.lookups++;
    if (occupiedNodes < 2) return found;
    // A list in the payload can lead to the same member by several values.
    return found.sort((a, b) => a.serial - b.serial).filter((member, at) => member !== found[at + 1]);
  }

  private nodesFor(member: T, match: Match): IndexNode<T>[] {
    if (match.some(({ terms }) => isSet(terms) && terms.size === 0)) return [];
    let node = this.root;
    let best: { condition: Condition; terms: ReadonlySet<Term>; crowding: number } | undefined;
    for (const condition of match) {
      if (!isSet(condition.terms)) node = node.childFor(condition, condition.terms);
    }
    // The list whose values the fewest members stand under is likely to be the most selective one.
    for (const condition of match) {
      const { key, terms } = condition;
      if (!isSet(terms) || placesOf(terms) + terms.size > MAX_PLACES_PER_LIST) continue;
      const crowding = largestChild(node.branches?.get(key), terms);
      if (!best || crowding < best.crowding) best = { condition, terms, crowding };
    }
    if (!best) return [node];
    const { condition, terms } = best;
    if (terms.size > SHORT_LIST_LENGTH) {
      this.longLists.set(member, terms);
      placesByList.set(terms, placesOf(terms) + terms.size);
    }
    return Array.from(terms, (term) => node.childFor(condition, term));
  }
}

function placesOf(list: ReadonlySet<Term>): number {
  return placesByList.get(list) ?? 0;
}

/** The greatest number of members that stand under any one of these values. */
function largestChild<T>(branch: IndexBranch<T> | undefined, terms: ReadonlySet<Term>): number {
  let largest = 0;
  for (const term of terms) largest = Math.max(largest, branch?.children.get(term)?.size ?? 0);
  return largest;
}

/** Appends to `reached` the children of a branch whose values the payload holds. */
function follow<T>(branch: IndexBranch<T>, payload: unknown, reached: IndexNode<T>[]): void {
  const { children } = branch;
  const terms = termsAt(payload, branch);
  if (!isSet(terms)) {
    const child = children.get(terms);
    if (child) reached.push(child);
  } else if (terms.size > children.size) {
    for (const [term, child] of children) if (terms.has(term)) reached.push(child);
  } else {
    for (const term of terms) if (children.has(term)) reached.push(children.get(term)!);
  }
}
