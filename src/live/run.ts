import { createDelivery, type Delivery } from '../core/delivery';
import type { Reporter } from '../core/events';
import { standFor } from '../core/lookup';
import { isPlain } from '../execution/fields/snapshot';
import { isObject } from '../util/check';
import { type Dependant, type TagIndex, TagSet } from './tag-index';

const NO_TOPIC = { topic: '' };
const tagSets = new WeakMap<object, TagSet>();

/** The tags of the execution that a resolver belongs to, if that is one of a live query. */
export function tagSetOf(info: { readonly rootValue: unknown }): TagSet | undefined {
  return tagSets.get(info.rootValue as object);
}

/** One execution of a run. Resolvers find its tags through its root value. */
export interface RunExecution {
  readonly rootValue: object;
  readonly tags: TagSet;
}

/**
 * One time that some queries of a group run. To shared execution and to loaders it is an event. It takes an execution
 * for each context, or view of one, that is given to resolvers, and keeps their tags until it ends.
 */
export class LiveRun implements Dependant {
  readonly delivery: Delivery;
  /** Spreads the retries of different runs over time, and keeps those of one run together. */
  readonly jitter = 0.75 + Math.random() / 4;
  /** Set once a member makes a new context to execute in, and true once it has. Those who keep theirs wait for that. */
  lead: Promise<true> | true | undefined;
  private readonly since: number;
  private readonly executions = new Map<unknown, RunExecution>();

  constructor(
    private readonly index: TagIndex,
    /** How many of its queries have no result yet. */
    public unfinished: number,
    reporter: Reporter,
  ) {
    this.since = index.beginRun();
    this.delivery = createDelivery({}, NO_TOPIC, 0, undefined, undefined, undefined, reporter);
    this.delivery.event = this.delivery;
  }

  executionIn(context: unknown, root: unknown): RunExecution {
    let execution = this.executions.get(context);
    if (execution) return execution;
    execution = { rootValue: standInFor(root), tags: new TagSet(this.index, this.since) };
    execution.tags.join(this);
    tagSets.set(execution.rootValue, execution.tags);
    standFor(execution.rootValue, this.delivery);
    this.executions.set(context, execution);
    return execution;
  }

  /** Counts one query as finished. Returns whether it was the last. */
  finishOne(): boolean {
    if (--this.unfinished > 0) return false;
    for (const { tags } of this.executions.values()) tags.leave(this);
    this.executions.clear();
    this.index.endRun();
    return true;
  }

  /** A set remembers that it is stale, and tells the queries that join it. */
  invalidate(): void {}
}

/** Returns a new object that gives what the root value does. The methods of a class run on the root value itself. */
function standInFor(root: unknown): object {
  if (!isObject(root)) return Object.create(null) as object;
  if (isPlain(root)) return { ...root };
  return new Proxy(Object.create(root) as object, {
    get: (_, key): unknown => (typeof root[key] === 'function' ? root[key].bind(root) : root[key]),
  });
}
