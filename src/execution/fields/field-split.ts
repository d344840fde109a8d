// Learns which fields of a group's operation read the context properties in which its members differ. That decides
// only what is executed apart. Who may have which result is decided by views, so a mistake here can't leak.
import type { ContextView } from '../../util/context-view';

/** The place that stands for the common part. Any other is the `place` of a field. */
const COMMON = '';
/** How many executions a trace waits for the read that it is looking for, and how often a group may start one. */
const PASSES_PER_TRACE = 8;
const MAX_TRACES = 32;

/** Fields that are executed together, through one view. */
export interface Part {
  /** The differing properties that the fields are known to read. */
  readonly keys: ReadonlySet<PropertyKey>;
  /** It is equal for parts with the same keys. */
  readonly name: string;
  readonly places: string[];
  readonly layout: Layout;
}

/** One division of an operation into a common part and own parts. It is replaced when more has been learnt. */
export class Layout {
  readonly common: Part;
  /** The part of each own field. What is beneath that field belongs to the same part. */
  readonly ownParts = new Map<string, Part>();

  /** If `isTraced`, executions follow their fields across awaits, which is too slow to be done always. */
  constructor(
    commonKeys: ReadonlySet<PropertyKey>,
    readonly isTraced: boolean,
  ) {
    this.common = { keys: commonKeys, name: COMMON, places: [], layout: this };
  }
}

/** Is told that a field, or something outside any field, has read a property in which subscribers differ. */
export type Report = (key: PropertyKey, place: string | undefined, reason?: string) => void;

export class FieldSplit {
  /** It is `undefined` while results are executed whole. */
  layout: Layout | undefined;
  isOff = false;
  /** How often the common part has been executed. */
  passes = 0;
  private readonly differing = new Set<PropertyKey>();
  private readonly commonKeys = new Set<PropertyKey>();
  private readonly keysByPlace = new Map([[COMMON, this.commonKeys]]);
  private traces = 0;
  private tracedPasses = 0;
  private unusedPasses = 0;

  /** Goes back to whole results for good. */
  turnOff(): void {
    this.isOff = true;
    this.layout = undefined;
  }

  /** Whether the common part is known to read a property, so that there is nothing to learn from a difference in it. */
  isCommon(key: PropertyKey): boolean {
    return this.commonKeys.has(key);
  }

  /** Learns from a view that another context differs from. `part` is what it ran, unless it ran everything. */
  compare(view: ContextView, other: unknown, part: Part | undefined, report: Report): void {
    for (const differing of view.keysDifferingFrom(other)) this.differing.add(differing);
    this.learn(view, part, report);
  }

  /** Learns which fields have read, from a view, a differing property that their part isn't known for. */
  learn(view: ContextView, part: Part | undefined, report: Report): void {
    if (view.personalKey !== undefined) return this.turnOff();
    let hasGrown = false;
    let needsTrace = false;
    for (const { key, readers } of view.reads) {
      if (!readers?.size || !this.differing.has(key) || (part?.keys ?? this.commonKeys).has(key)) continue;
      for (const reader of readers) {
        const places = this.placesToBlame(reader, part);
        if (places) report(key, reader);
        else needsTrace = true;
        for (const place of places ?? []) hasGrown = this.add(place, key) || hasGrown;
      }
      readers.clear();
    }
    if (needsTrace && !this.layout?.isTraced) this.traces++;
    else if (!hasGrown) return;
    this.divide(needsTrace);
  }

  /** Whether a view has read no differing property but those of a part. Otherwise it could pass that on to its fields. */
  suits(view: ContextView, part: Part): boolean {
    for (const { key } of view.reads) if (this.differing.has(key) && !part.keys.has(key)) return false;
    return true;
  }

  /** Moves the own fields of a part up to their parents, whose objects can't be shared for this reason. */
  widen({ places, keys }: Part, reason: string, report: Report): void {
    let hasGrown = false;
    for (const parent of places.map(parentOf)) {
      for (const key of keys) {
        if (!this.add(parent, key)) continue;
        hasGrown = true;
        report(key, parent, reason);
      }
    }
    if (hasGrown) this.divide(false);
  }

  /** Counts an execution of the common part. If each member needs its own, whole results are cheaper. */
  countPass(layout: Layout, memberCount: number): void {
    this.passes++;
    if (layout.common.keys.size > 0 && ++this.unusedPasses > 2 * memberCount + 16) this.turnOff();
    else if (layout === this.layout && layout.isTraced && ++this.tracedPasses > PASSES_PER_TRACE)
      this.divide(false);
  }

  countReuse(): void {
    this.unusedPasses = 0;
  }

  /** Returns `undefined` if only a trace can tell. */
  private placesToBlame(reader: string | undefined, part: Part | undefined): readonly string[] | undefined {
    if (part && part !== part.layout.common) return reader === undefined ? part.places : [reader];
    if (reader === undefined)
      return part?.layout.isTraced || this.traces >= MAX_TRACES ? [COMMON] : undefined;
    // An own field can reach the common view only through its parent object, which must then be its own too.
    const hole = part && highestOf(reader, (place) => part.layout.ownParts.has(place));
    return [hole ? parentOf(hole) : reader];
  }

  /** Returns whether that is news. A root field leaves nothing to share, so it counts as the common part. */
  private add(place: string, key: PropertyKey): boolean {
    const owner = parentOf(place) === COMMON ? COMMON : place;
    const keys = this.keysByPlace.get(owner) ?? new Set();
    if (keys.has(key)) return false;
    this.keysByPlace.set(owner, keys.add(key));
    return true;
  }

  private divide(isTraced: boolean): void {
    if (this.isOff) return;
    const { commonKeys, keysByPlace } = this;
    const isOwn = (place: string): boolean =>
      [...(keysByPlace.get(place) ?? [])].some((key) => !commonKeys.has(key));
    const keysByHole = new Map<string, Set<PropertyKey>>();
    for (const [place, keys] of keysByPlace) {
      const hole = highestOf(place, isOwn);
      if (hole) keysByHole.set(hole, new Set([...(keysByHole.get(hole) ?? commonKeys), ...keys]));
    }
    const layout = new Layout(new Set(commonKeys), isTraced);
    const parts = new Map<string, Part>();
    for (const [place, keys] of keysByHole) {
      const name = [...this.differing].flatMap((key, index) => (keys.has(key) ? index : [])).join();
      const part = parts.get(name) ?? { keys, name, places: [], layout };
      part.places.push(place);
      parts.set(name, part);
      layout.ownParts.set(place, part);
    }
    this.tracedPasses = 0;
    this.layout = isTraced || parts.size > 0 ? layout : undefined;
  }
}

/** Returns a name such as `Post.author`. */
export function fieldNameAt(place: string): string {
  return place.slice(place.lastIndexOf('/') + 1, place.lastIndexOf(':'));
}

function parentOf(place: string): string {
  return place.slice(0, Math.max(place.lastIndexOf('/'), 0));
}

/** Returns the one nearest to the root that matches, of a place and those above it. */
function highestOf(place: string, matches: (place: string) => boolean): string | undefined {
  let highest: string | undefined;
  for (let above = place; above !== COMMON; above = parentOf(above)) if (matches(above)) highest = above;
  return highest;
}
