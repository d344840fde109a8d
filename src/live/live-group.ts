import type { GroupRegistry } from '../execution/group-registry';
import type { Failure } from '../subscription/source';
import { afterTurn, now, startTimeout, stopTimer, type Timer } from '../util/timers';
import type { InvalidatedGroup, Invalidations } from './invalidations';
import { LiveRun } from './run';
import { type Dependant, TagSet } from './tag-index';

/** How long a run holds up the next. One viewer's resolver that never answers must not stop the others for ever. */
const LONGEST_RUN_MS = 5000;

/** What the live queries of one server have in common. */
export interface LiveServer {
  readonly registry: GroupRegistry;
  readonly groups: Map<string, LiveGroup>;
  readonly invalidations: Invalidations;
  readonly throttle: number;
}

/** A live query, as its group sees it. */
export interface GroupedQuery extends Dependant {
  begin(run: LiveRun): void;
  end(failure: Failure | undefined): void;
}

/** Decides when like queries in one scope run. A run takes those that are stale and whose clients have room. */
export class LiveGroup implements InvalidatedGroup, Dependant {
  private readonly queries = new Set<GroupedQuery>();
  private readonly due = new Set<GroupedQuery>();
  private readonly rootTags: TagSet;
  /** The latest run, until it has finished. */
  private run: LiveRun | undefined;
  private startedAt = -Infinity;
  private timer: Timer | undefined;
  private isStarting = false;

  /** Without a key, the group is of one query that shares nothing. */
  constructor(
    private readonly server: LiveServer,
    private readonly key: string | undefined,
    rootTags: Iterable<string>,
  ) {
    this.rootTags = new TagSet(server.invalidations.index);
    this.rootTags.join(this);
    for (const tag of rootTags) this.rootTags.add(tag);
    if (key !== undefined) server.groups.set(key, this);
    server.invalidations.add(this);
  }

  add(query: GroupedQuery): void {
    this.queries.add(query);
  }

  delete(query: GroupedQuery): void {
    this.due.delete(query);
    if (this.queries.delete(query) && this.queries.size === 0) this.close();
  }

  /** Takes a query into the next run. */
  request(query: GroupedQuery): void {
    this.due.add(query);
    this.schedule();
  }

  /** A query of this run has its result, or has left. */
  finish(run: LiveRun): void {
    if (!run.finishOne() || run !== this.run) return;
    this.run = undefined;
    stopTimer(this.timer);
    this.timer = undefined;
    this.schedule();
  }

  invalidate(): void {
    for (const query of this.queries) query.invalidate();
  }

  schedule(): void {
    const { throttle, invalidations } = this.server;
    if (this.timer || this.isStarting || this.due.size === 0 || !invalidations.isReady) return;
    const wait = this.startedAt + Math.max(throttle, this.run ? LONGEST_RUN_MS : 0) - now();
    if (wait > 0) {
      this.timer = startTimeout(() => ((this.timer = undefined), this.schedule()), Math.ceil(wait)).unref();
      return;
    }
    // All the requests and invalidations of this turn of the event loop make one run.
    this.isStarting = true;
    afterTurn(() => this.start());
  }

  end(failure: Failure | undefined): void {
    const queries = [...this.queries];
    this.queries.clear();
    this.due.clear();
    this.close();
    for (const query of queries) query.end(failure);
  }

  private start(): void {
    const { index, hub } = this.server.invalidations;
    const queries = [...this.due];
    this.isStarting = false;
    this.due.clear();
    if (queries.length === 0) return;
    this.startedAt = now();
    const run = (this.run = new LiveRun(index, queries.length, hub.reporter));
    for (const query of queries) query.begin(run);
  }

  private close(): void {
    stopTimer(this.timer);
    this.rootTags.leave(this);
    if (this.key !== undefined) this.server.groups.delete(this.key);
    this.server.invalidations.delete(this);
  }
}
