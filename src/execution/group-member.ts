import type { ExecutionArgs } from 'graphql';
import type { Delivery } from '../core/delivery';
import { renewEvent } from '../core/lookup';
import { isObject } from '../util/check';
import { type Branch, branchOf } from '../util/context-branches';
import { ContextView } from '../util/context-view';
import { deferred, isThenable } from '../util/promises';
import { scopeKey } from '../util/scope';
import { startTimeout } from '../util/timers';
import { copyResultFor } from './copy-result';
import { EventRunner } from './event-runner';
import { whenDone } from './eventually';
import { FieldSharer, hasBegun } from './fields/field-sharer';
import { fieldNameAt, FieldSplit, type Report } from './fields/field-split';
import type { Member } from './fields/pass-sharer';
import { groupKey } from './group-key';
import type {
  EventExecutor,
  EventResult,
  Group,
  GroupRegistry,
  Outcome,
  SharedExecution,
} from './group-registry';
import { serialiseEarly } from './lazy-values';
import type { OperationSyntax } from './operation-syntax';
import { jsonOf, markShared } from './shared-data';
import { reportUnshared } from './unshared-fields';

/**
 * How long a group waits for an execution after the member who runs it has left. That member's context may have been
 * torn down, so the execution may never finish.
 */
const ABANDON_AFTER_MS = 1000;

/**
 * Gets one subscriber's result for each event. The first member of a group to reach an event executes it, through a
 * view of its own context. The others copy that result if their contexts agree with what the view was asked, and
 * otherwise execute it for those who are like them. So every execution is right for the member who runs it, and none is
 * wasted. Once a group that runs a plan knows which fields make its members differ, a `FieldSharer` executes those apart.
 * A subscriber without a scope is in no group, and executes every event itself.
 */
export class GroupMember extends EventRunner implements Member {
  readonly operation: OperationSyntax | undefined;
  /** The key of the group to join. It is dropped on joining, so that a group's members don't each keep a copy. */
  private key: string | undefined;
  protected group: Group | undefined;
  /** Made at the first execution, and used for all, so that resolvers see one context object at every event. */
  view: ContextView | undefined;
  protected fields: FieldSharer | undefined;
  private lastPayload: unknown;
  /** This is set while others may be waiting for this member's execution. Calling it lets them go on without it. */
  private abandonExecution: (() => void) | undefined;

  /** Throws whatever the `scope` option throws. */
  constructor(registry: GroupRegistry, args: ExecutionArgs, executeOnHost: EventExecutor) {
    super(registry, args, executeOnHost);
    const scope = this.readScope();
    if (scope === undefined) return;
    this.operation = registry.operationOf(this.args);
    this.key = groupKey(this.args, this.operation, scope);
  }

  /** A subclass that has this is told of each view through which some of its result was executed, by whichever member. */
  takesFrom?(view: ContextView): void;

  protected readScope(): string | undefined {
    return scopeKey(this.registry.options.scope?.(this.args.contextValue as never, this.args));
  }

  /**
   * Joins the group. Call it at the first `next()` and no earlier, because a server may drop a subscription that it
   * never read without ending it, and the member would then never leave.
   */
  join(): void {
    const { key, registry } = this;
    if (key === undefined || this.hasLeft) return;
    this.key = undefined;
    this.group = registry.groupFor(key, this.args.schema, this.operation!);
    this.group.memberCount++;
  }

  leave(): void {
    const { group } = this;
    this.hasLeft = true;
    this.group = this.lastPayload = undefined;
    if (group && --group.memberCount === 0) this.registry.groups.delete(group.key);
    else if (this.abandonExecution) startTimeout(this.abandonExecution, ABANDON_AFTER_MS).unref();
    this.abandonExecution = undefined;
    const { fields } = this;
    if (group?.memberCount && fields?.isRunning)
      startTimeout(() => fields.abandon(), ABANDON_AFTER_MS).unref();
  }

  /** Whether no member of the group has begun to execute this event yet. */
  isFirstToExecute({ event }: Delivery): boolean {
    const { group } = this;
    if (event === undefined || group === undefined) return false;
    const layout = group.split?.layout;
    return group.executions.get(event) === undefined && !(layout && hasBegun(layout, event));
  }

  /** Returns this subscriber's result for an event, synchronously if possible. */
  resultFor(delivery: Delivery): Outcome {
    const { group } = this;
    // A source that yields the same payload again expects fresh data, so it becomes a new event, for loaders too.
    const { payload } = delivery;
    const event = payload === this.lastPayload ? renewEvent(payload) : delivery.event;
    if (event !== undefined) this.lastPayload = payload;
    if (!group) return this.execute(delivery, this.args.contextValue, false);
    return event ? this.sharedResultFor(group, event, delivery) : this.executeInView(group, delivery, false);
  }

  /** Looks for an execution that suits this member, from `execution` on. */
  sharedResultFor(
    group: Group,
    event: object,
    delivery: Delivery,
    execution = group.executions.get(event),
  ): Outcome {
    const personalKey = this.view?.personalKey;
    if (personalKey !== undefined && group.memberCount > 1) this.report(group, personalKey, delivery);
    if (personalKey !== undefined || group.viewFailures.areProven) return this.executeAlone(group, delivery);
    let branch: Branch<SharedExecution> | undefined;
    for (;;) {
      const layout = group.split?.layout;
      const plan = layout && group.memberCount > 1 ? this.plan() : undefined;
      if (layout && plan) {
        this.fields ??= new FieldSharer(this, this.registry.unwatched);
        return this.fields.resultFor({ group, layout, plan, event, delivery });
      }
      if (!execution || execution.state === 'abandoned') break;
      const difference = execution.view.differenceFrom(this.args.contextValue);
      if (!difference) return this.follow(group, event, delivery, execution);
      this.learn(group, execution.view, this.args.contextValue, difference.read.key, delivery);
      branch = branchOf(execution, difference);
      execution = branch.work;
    }
    // If this context has changed since it was read, nobody could tell which of its values a result stems from.
    if (this.view?.differenceFrom(this.args.contextValue)) return this.executeAlone(group, delivery);
    return this.executeForGroup(group, event, delivery, branch);
  }

  /** Takes the result of an execution that has read nothing so far in which this member's context differs. */
  private follow(group: Group, event: object, delivery: Delivery, execution: SharedExecution): Outcome {
    // Resolvers may have kept something from this member's earlier executions that the other member's never read.
    const difference = this.view?.differenceFrom(execution.view.context);
    if (difference) {
      this.learn(group, this.view!, execution.view.context, difference.read.key, delivery);
      return this.executeAlone(group, delivery);
    }
    if (execution.state === 'done') return this.copyResult(execution);
    // The execution may read more, so the contexts are compared again when it has finished. If it threw, each waiting
    // member executes the event itself. If they tried for the group in turn, the last would wait for all the others.
    return execution.finished!.then(
      () => {
        if (this.hasLeft) return undefined;
        return this.sharedResultFor(
          group,
          event,
          delivery,
          execution.state === 'done' ? execution : undefined,
        );
      },
      () => this.executeAlone(group, delivery),
    );
  }

  /** Takes note that `other` differs from a view in `key`. With a plan, the fields that read it are then executed apart. */
  private learn(group: Group, view: ContextView, other: unknown, key: PropertyKey, delivery: Delivery): void {
    if (group.split?.isCommon(key)) return;
    const isFollowed = view.personalKey === undefined && isObject(view.context) && isObject(other);
    if (!isFollowed || group.split?.isOff || !this.plan()) return this.report(group, key, delivery);
    (group.split ??= new FieldSplit()).compare(view, other, undefined, this.reporterFor(delivery));
  }

  reporterFor({ reporter }: Delivery): Report {
    return (key, place, reason) =>
      reportUnshared(this.args.schema, this.operation!, key, reporter, place && fieldNameAt(place), reason);
  }

  private report(group: Group, key: PropertyKey, delivery: Delivery): void {
    if (group.unsharedKeys?.has(key)) return;
    (group.unsharedKeys ??= new Set()).add(key);
    reportUnshared(this.args.schema, this.operation!, key, delivery.reporter);
  }

  /** The data isn't shared, but it is still frozen, so that a hook which changes it fails for every subscriber alike. */
  executeAlone(group: Group, delivery: Delivery): Outcome {
    return whenDone(this.executeInView(group, delivery, false), (result) => {
      group.freezer.freeze(result?.data);
      return result;
    });
  }

  private executeForGroup(
    group: Group,
    event: object,
    delivery: Delivery,
    branch: Branch<SharedExecution> | undefined,
  ): Outcome {
    const outcome = this.executeInView(group, delivery, true);
    if (group.memberCount === 1 && !isThenable(outcome)) {
      group.freezer.freeze(outcome?.data);
      return outcome;
    }
    const execution: SharedExecution = {
      operation: this.operation!,
      view: this.view!,
      branches: undefined,
      state: 'abandoned',
      result: undefined,
      onlyData: false,
      finished: undefined,
    };
    if (branch) branch.work = execution;
    else if (group.memberCount > 1) group.executions.set(event, execution);
    if (!isThenable(outcome)) return this.recordResult(group, execution, outcome);
    execution.state = 'running';
    const finished = deferred();
    execution.finished = finished.promise;
    this.abandonExecution = () => {
      if (execution.state === 'running') execution.state = 'abandoned';
      finished.resolve();
    };
    return outcome
      .then((result) => this.recordResult(group, execution, result))
      .then(
        (copy) => {
          this.abandonExecution = undefined;
          finished.resolve();
          return copy;
        },
        (error: unknown) => {
          this.abandonExecution = undefined;
          execution.state = 'abandoned';
          finished.reject(error);
          throw error;
        },
      );
  }

  private recordResult(group: Group, execution: SharedExecution, result: EventResult): EventResult {
    // If the member has left, its errors may come from a context that was torn down, so others must not get them.
    const mayBeIncomplete = this.hasLeft && (!result || result.errors !== undefined);
    execution.state = mayBeIncomplete ? 'abandoned' : 'done';
    execution.result = result;
    execution.onlyData = result?.data !== undefined && Reflect.ownKeys(result).length === 1;
    group.freezer.freeze(result?.data);
    const data = result?.data;
    if (group.memberCount > 1 && data) {
      markShared(data);
      serialiseEarly(() => jsonOf(data));
    }
    return this.copyResult(execution);
  }

  private copyResult({ result, operation, onlyData, view }: SharedExecution): EventResult {
    this.takesFrom?.(view);
    if (onlyData) return { data: result!.data };
    return result && copyResultFor(result, operation, this.operation!);
  }

  private executeInView(group: Group, delivery: Delivery, detached: boolean): Outcome {
    const { contextValue } = this.args;
    const { viewFailures } = group;
    if (viewFailures.areProven) return this.execute(delivery, contextValue, detached);
    const view = (this.view ??= new ContextView(contextValue, this.registry.unwatched));
    return whenDone(this.execute(delivery, view.proxy, detached), (result) => {
      const suspect = viewFailures.suspectIn(result);
      if (suspect === undefined) return result;
      return whenDone(this.execute(delivery, contextValue, detached), (withoutView) => {
        if (!viewFailures.judge(suspect, withoutView)) return result;
        view.makePersonal();
        return withoutView;
      });
    });
  }
}
