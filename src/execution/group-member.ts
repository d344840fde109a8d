import type { ExecutionArgs } from 'graphql';
import { eventOf, renewEvent } from '../core/message-identity';
import { traceOf } from '../core/message-trace';
import type { MessageTrace } from '../core/tracing';
import { awaitInContext, captureContext } from '../util/async-context';
import { deferred, isThenable } from '../util/promises';
import { scopeKey } from '../util/scope';
import { ShortLivedCache } from '../util/short-lived-cache';
import { startTimeout } from '../util/timers';
import { copyResultFor } from './copy-result';
import { eventArgs } from './event-args';
import { groupKey } from './group-key';
import type { EventExecutor, EventResult, Group, GroupRegistry, SharedExecution } from './group-registry';
import type { Operation } from './operation';
import { type Execute, isPreparable, PREPARE_EXECUTOR } from './prepared-executor';
import { ResultFreezer } from './result-freezer';
import { markShared } from './shared-data';
import { copyTree, isImmutable } from './syntax-tree';

/**
 * How long a group waits for an execution after the member who runs it has left. That member's context may have been
 * torn down, so the execution may never finish.
 */
const ABANDON_AFTER_MS = 1000;

/**
 * Gets one subscriber's result for each event. The first member of a group to reach an event executes it, and the
 * others copy that result. A subscriber without a scope is in no group, and executes every event itself.
 */
export class GroupMember {
  /** The async context in which the subscriber subscribed. Its resolvers always run in this context. */
  readonly context = captureContext();
  private readonly operation: Operation | undefined;
  /** The key of the group to join. It is dropped on joining, so that a group's members don't each keep a copy. */
  private key: string | undefined;
  /** What the `execute` option gives for this subscriber. Without it, events run on the server's own executor. */
  private customExecute: Execute | undefined;
  /** Set until the first event if the executor is to be prepared for a document that a hook may still change. */
  private prepareExecutor: ((args: ExecutionArgs) => Execute | undefined) | undefined;
  private group: Group | undefined;
  private lastPayload: unknown;
  private hasLeft = false;
  /** This is set while others may be waiting for this member's execution. Calling it lets them go on without it. */
  private abandonExecution: (() => void) | undefined;

  /** Throws whatever the `scope` option throws. */
  constructor(
    private readonly registry: GroupRegistry,
    private readonly args: ExecutionArgs,
    private readonly executeOnHost: EventExecutor,
  ) {
    const { scope: scopeOf, execute } = registry.options;
    if (execute && isPreparable(execute)) {
      if (isImmutable(args.document)) this.customExecute = execute[PREPARE_EXECUTOR](args);
      else this.prepareExecutor = execute[PREPARE_EXECUTOR];
    } else if (execute) {
      this.customExecute = execute;
      // An executor may write on the nodes, as graphql-jit does, which a frozen document doesn't allow.
      if (isImmutable(args.document)) this.args = args = { ...args, document: copyTree(args.document) };
    }
    const scope = scopeKey(scopeOf?.(args.contextValue as never, args));
    if (scope === undefined) return;
    this.operation = registry.operationOf(args);
    this.key = groupKey(args, this.operation, scope);
  }

  /**
   * Joins the group. Call it at the first `next()` and no earlier, because a server may drop a subscription that it
   * never read without ending it, and the member would then never leave.
   */
  join(): void {
    const { key, registry } = this;
    if (key === undefined || this.hasLeft) return;
    this.key = undefined;
    this.group = registry.groups.get(key);
    if (!this.group) {
      const freezer = ResultFreezer.for(this.args.schema, this.operation!);
      registry.groups.set(
        key,
        (this.group = { key, freezer, executions: new ShortLivedCache(), memberCount: 0 }),
      );
    }
    this.group.memberCount++;
  }

  leave(): void {
    const { group } = this;
    this.hasLeft = true;
    this.group = this.lastPayload = undefined;
    if (group && --group.memberCount === 0) this.registry.groups.delete(group.key);
    else if (this.abandonExecution) startTimeout(this.abandonExecution, ABANDON_AFTER_MS).unref();
    this.abandonExecution = undefined;
  }

  /** Whether no member of the group has begun to execute this payload yet. */
  isFirstToExecute(payload: unknown): boolean {
    const event = this.group && eventOf(payload);
    return event !== undefined && this.group!.executions.get(event) === undefined;
  }

  /** Returns this subscriber's result for an event, synchronously if possible. */
  resultFor(payload: unknown): EventResult | PromiseLike<EventResult> {
    const { group } = this;
    // A source that yields the same payload again expects fresh data, so it becomes a new event, for loaders too.
    if (payload === this.lastPayload) renewEvent(payload);
    const event = eventOf(payload);
    if (event !== undefined) this.lastPayload = payload;
    return group && event ? this.sharedResultFor(group, event, payload) : this.execute(payload, false);
  }

  private sharedResultFor(
    group: Group,
    event: object,
    payload: unknown,
  ): EventResult | PromiseLike<EventResult> {
    const execution = group.executions.get(event);
    if (execution?.state === 'done') return this.copyResult(execution);
    if (execution?.state === 'running') return this.waitForExecution(group, event, payload, execution);
    return this.executeForGroup(group, event, payload);
  }

  private waitForExecution(
    group: Group,
    event: object,
    payload: unknown,
    execution: SharedExecution,
  ): PromiseLike<EventResult> {
    const proceed = (): EventResult | PromiseLike<EventResult> => {
      if (this.hasLeft) return undefined;
      return execution.state === 'done'
        ? this.copyResult(execution)
        : this.sharedResultFor(group, event, payload);
    };
    // If the execution threw, each waiting member executes the event itself. If they tried for the group one after
    // another, the last would have to wait for all the other attempts.
    return execution.finished!.then(proceed, () => this.execute(payload, false));
  }

  private executeForGroup(
    group: Group,
    event: object,
    payload: unknown,
  ): EventResult | PromiseLike<EventResult> {
    const outcome = this.execute(payload, true);
    if (group.memberCount === 1 && !isThenable(outcome)) {
      // The data isn't shared, but it is still frozen, so that a hook which changes it also fails with a single
      // subscriber.
      group.freezer.freeze(outcome?.data);
      return outcome;
    }
    const execution: SharedExecution = {
      operation: this.operation!,
      state: 'abandoned',
      result: undefined,
      onlyData: false,
      finished: undefined,
    };
    if (group.memberCount > 1) group.executions.set(event, execution);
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
    if (group.memberCount > 1) markShared(result?.data);
    return this.copyResult(execution);
  }

  private copyResult({ result, operation, onlyData }: SharedExecution): EventResult {
    if (onlyData) return { data: result!.data };
    return result && copyResultFor(result, operation, this.operation!);
  }

  private execute(payload: unknown, detached: boolean): EventResult | PromiseLike<EventResult> {
    const { context } = this;
    const trace = traceOf(payload);
    const outcome = trace
      ? this.executeInSpan(trace, payload, detached)
      : // oxlint-disable-next-line typescript/unbound-method -- `this` is passed too, which spares a closure
        context.runInAsyncScope(this.executeWithinLimit, this, payload, detached);
    return awaitInContext(context, outcome) as EventResult | PromiseLike<EventResult>;
  }

  /** The span is entered inside the subscriber's context, so that every other store stays the subscriber's. */
  private executeInSpan(trace: MessageTrace, payload: unknown, detached: boolean): unknown {
    return this.context.runInAsyncScope(() => trace.run(() => this.executeWithinLimit(payload, detached)));
  }

  private executeWithinLimit(payload: unknown, detached: boolean): EventResult | PromiseLike<EventResult> {
    const { semaphore } = this.registry;
    return semaphore
      ? semaphore.run(() => this.executeNow(payload, detached))
      : this.executeNow(payload, detached);
  }

  private executeNow(payload: unknown, detached: boolean): EventResult | PromiseLike<EventResult> {
    if (this.hasLeft) return undefined;
    const { contextValue } = this.args;
    const { context: contextFor } = this.registry.options;
    if (!contextFor) return this.executeWithContext(contextValue, payload, detached);
    const context = contextFor(contextValue as never, payload);
    if (!isThenable(context)) return this.executeWithContext(context, payload, detached);
    return context.then((eventContext) => this.executeWithContext(eventContext, payload, detached));
  }

  private executeWithContext(
    context: unknown,
    payload: unknown,
    detached: boolean,
  ): EventResult | PromiseLike<EventResult> {
    if (this.prepareExecutor) {
      this.customExecute = this.prepareExecutor(this.args);
      this.prepareExecutor = undefined;
    }
    const execute = this.customExecute;
    return execute
      ? execute(eventArgs(this.args, payload, context, detached))
      : this.executeOnHost(this.args, payload, context, detached);
  }
}
