import { startInterval, stopTimer, type Timer } from '../util/timers';

/** An execution with more tags than this depends on every invalidation instead. */
const MAX_TAGS = 10_000;
/** An estimate of what a tag takes in its set and in the index, beside its text. */
const BYTES_PER_TAG = 256;
/** At least this many of the latest invalidated tags are remembered while anything executes, and at most twice as many. */
const RECENT_TAGS = 10_000;
/** After a loss, this many executions are repeated at each step. */
const SWEEP_SIZE = 50;
const SWEEP_STEP_MS = 50;
const EVERYTHING = Symbol('every tag');

type Tag = string | typeof EVERYTHING;

/** What must hear that a tag was invalidated. It may be told in the middle of a dispatch, so it only takes note. */
export interface Dependant {
  invalidate(): void;
}

/** Finds what depends on a tag. It also remembers invalidations for executions that may yet reveal their tags. */
export class TagIndex {
  /** Counts invalidations, which orders them against the starts of runs. */
  private clock = 0;
  private readonly byTag = new Map<Tag, Set<TagSet>>();
  private readonly executed = new Set<TagSet>();
  private runs = 0;
  /** The time of each tag's latest invalidation, in two generations. */
  private recent = new Map<string, number>();
  private older = new Map<string, number>();
  private recentSince = 0;
  /** Any tag may have been invalidated up to this time. */
  private knownSince = 0;
  private readonly unswept = new Set<TagSet>();
  private sweeper: Timer | undefined;

  /** Returns the time at which a run begins. */
  beginRun(): number {
    this.runs++;
    return this.clock;
  }

  endRun(): void {
    if (--this.runs > 0 || this.recent.size + this.older.size === 0) return;
    this.recent.clear();
    this.older.clear();
  }

  invalidate(tags: readonly string[]): void {
    if (tags.length === 0) return;
    this.clock++;
    for (const tag of [...tags, EVERYTHING] as const)
      for (const set of this.byTag.get(tag) ?? []) set.invalidate();
    if (this.runs === 0) return;
    for (const tag of tags) this.recent.set(tag, this.clock);
    if (this.recent.size < RECENT_TAGS) return;
    this.knownSince = Math.max(this.knownSince, this.recentSince);
    this.recentSince = this.clock;
    this.older = this.recent;
    this.recent = new Map();
  }

  /** Invalidations may have been missed, so every execution is repeated, at a pace that a database can bear. */
  invalidateAll(): void {
    this.knownSince = ++this.clock;
    for (const set of this.executed) this.unswept.add(set);
    if (this.unswept.size > 0) this.sweeper ??= startInterval(() => this.sweep(), SWEEP_STEP_MS).unref();
  }

  /** Whether a tag may have been invalidated after the start of a run that is still going. */
  wasInvalidated(tag: Tag, since: number): boolean {
    if (since === this.clock) return false;
    if (tag === EVERYTHING || since < this.knownSince) return true;
    return (this.recent.get(tag) ?? this.older.get(tag) ?? 0) > since;
  }

  /** Has `invalidateAll` reach a set. Returns false if it has missed one since the start of its run. */
  addExecution(set: TagSet, since: number): boolean {
    this.executed.add(set);
    return since >= this.knownSince;
  }

  add(tag: Tag, set: TagSet): void {
    const sets = this.byTag.get(tag);
    if (sets) sets.add(set);
    else this.byTag.set(tag, new Set([set]));
  }

  delete(set: TagSet, tags: Iterable<Tag>): void {
    this.executed.delete(set);
    this.unswept.delete(set);
    for (const tag of tags) {
      const sets = this.byTag.get(tag)!;
      if (sets.delete(set) && sets.size === 0) this.byTag.delete(tag);
    }
  }

  private sweep(): void {
    let left = SWEEP_SIZE;
    for (const set of this.unswept) {
      if (left-- === 0) return;
      this.unswept.delete(set);
      set.invalidate();
    }
    stopTimer(this.sweeper);
    this.sweeper = undefined;
  }
}

/** The tags that one execution has revealed. It is in the index until the last of its dependants has left. */
export class TagSet {
  /** An estimate of its memory. */
  bytes = 0;
  readonly dependants = new Set<Dependant>();
  private tags: Set<Tag> | undefined;
  private isStale = false;

  /** `since` is the time at which its run began. A set without one stands for no execution, and is never swept. */
  constructor(
    private readonly index: TagIndex,
    private readonly since?: number,
  ) {
    if (since !== undefined) this.isStale = !index.addExecution(this, since);
  }

  /** A resolver that outlasts its execution may call this when nothing depends on the set any more. */
  add(text: string): void {
    const { index, since } = this;
    const tags = (this.tags ??= new Set());
    const tag = tags.size < MAX_TAGS || tags.has(text) ? text : EVERYTHING;
    if (this.dependants.size === 0 || tags.has(tag)) return;
    tags.add(tag);
    index.add(tag, this);
    this.bytes += BYTES_PER_TAG + 2 * text.length;
    if (since !== undefined && !this.isStale && index.wasInvalidated(tag, since)) this.invalidate();
  }

  invalidate(): void {
    this.isStale = true;
    for (const dependant of this.dependants) dependant.invalidate();
  }

  join(dependant: Dependant): void {
    this.dependants.add(dependant);
    if (this.isStale) dependant.invalidate();
  }

  leave(dependant: Dependant): void {
    if (this.dependants.delete(dependant) && this.dependants.size === 0)
      this.index.delete(this, this.tags ?? []);
  }
}
