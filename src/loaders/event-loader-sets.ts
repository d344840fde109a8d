import type { GraphQLResolveInfo } from 'graphql';
import { isObject } from '../util/check';
import { ShortLivedCache } from '../util/short-lived-cache';
import type { LoaderSet, LoaderSource } from './loader-sets';
import { currentTick } from './tick';

/** The loader sets of one event. They are keyed by scope, or by execution for a subscriber that has no scope. */
interface EventEntry {
  readonly sequence: number;
  readonly sources: Map<unknown, LoaderSource>;
}

/**
 * The latest event that a subscriber has reached. It holds the event's number and not the event, because an idle
 * subscriber would keep that in memory for days.
 */
interface SubscriberProgress {
  readonly sequence: number;
  readonly execution: object;
  readonly tick: number;
}

/**
 * Creates a fresh set of loaders for each event and scope. A set is kept for up to half a second, which is long
 * enough for the subscribers that keep up to share it.
 */
export class EventLoaderSets {
  private readonly entries = new ShortLivedCache<EventEntry>();
  /** A subscriber is identified by its operation and its context together, because a server may reuse either one. */
  private readonly progressByOperation = new WeakMap<object, WeakMap<object, SubscriberProgress>>();
  /**
   * Each event's number. It outlasts the event's entry so that even a late repeat is recognised, because the loaders
   * that `share` passed on for the event may still be there.
   */
  private readonly sequences = new WeakMap<object, number>();
  private lastSequence = 0;

  constructor(private readonly createSource: (owner: unknown, payload: unknown) => LoaderSource) {}

  /**
   * Returns the set for an event and scope. Returns `undefined` if this subscriber has had the event before, because
   * a source that repeats an event expects fresh data.
   */
  get(
    event: object,
    scope: string | undefined,
    context: unknown,
    info: GraphQLResolveInfo,
  ): LoaderSet | undefined {
    let entry = this.entries.get(event);
    if (!entry) {
      this.entries.set(event, (entry = { sequence: this.sequenceOf(event), sources: new Map() }));
    }
    // A live query never repeats an event, and its root fields would look like several executions.
    const mayRepeat = (info.operation.operation as string) === 'subscription';
    if (mayRepeat && this.isRepeat(entry.sequence, context, info)) return undefined;
    const owner = scope ?? info.variableValues;
    let source = entry.sources.get(owner);
    if (!source) entry.sources.set(owner, (source = this.createSource(owner, info.rootValue)));
    return source.setFor(context);
  }

  private sequenceOf(event: object): number {
    let sequence = this.sequences.get(event);
    if (!sequence) this.sequences.set(event, (sequence = ++this.lastSequence));
    return sequence;
  }

  private isRepeat(sequence: number, context: unknown, info: GraphQLResolveInfo): boolean {
    const { operation } = info;
    const execution = executionOf(info);
    let byContext = this.progressByOperation.get(operation);
    if (!byContext) this.progressByOperation.set(operation, (byContext = new WeakMap()));
    const subscriber = isObject(context) ? context : operation;
    const progress = byContext.get(subscriber);
    if (!progress || progress.sequence < sequence) {
      byContext.set(subscriber, { sequence, execution, tick: currentTick() });
      return false;
    }
    // A second execution in the same tick isn't a repeat. No batch has been sent yet, so nothing in the set can be
    // stale.
    return (
      progress.sequence > sequence || (progress.execution !== execution && progress.tick !== currentTick())
    );
  }
}

/**
 * Returns an object that identifies one execution. Most executors create the root of the path anew for each
 * execution, but may reuse the variables. graphql-jit, whose paths have no `typename`, does the opposite.
 */
function executionOf({ path, variableValues }: GraphQLResolveInfo): object {
  let root = path;
  while (root.prev) root = root.prev;
  return root.typename === undefined ? variableValues : root;
}
