import type { ExecutionArgs, ExecutionResult } from 'graphql';
import type { Delivery } from '../core/delivery';
import type { MessageTrace } from '../core/tracing';
import { awaitInContext, captureContext } from '../util/async-context';
import { isThenable } from '../util/promises';
import { eventArgs } from './event-args';
import type { Eventually } from './eventually';
import type { EventExecutor, GroupRegistry, Outcome } from './group-registry';
import type { OperationPlan } from './plans/operation-plan';
import { PLAN_OF, type PlannedExecute } from './plans/start-execution';
import { copyTree, type Execute, isImmutable, isPreparable, PREPARE_EXECUTOR } from './prepared-operation';

type EventTask = (() => unknown) | undefined;

/** Executes events for one subscriber: in its async context, within the concurrency limit, and on the chosen executor. */
export class EventRunner {
  /** The async context in which the subscriber subscribed. Its resolvers always run in this context. */
  readonly context = captureContext();
  hasLeft = false;
  /** What the `execute` option gives for this subscriber. Without it, events run on the server's own executor. */
  private customExecute: Execute | undefined;
  /** Set until the first event if the executor is to be prepared for a document that a hook may still change. */
  private prepareExecutor: ((args: ExecutionArgs) => Execute | undefined) | undefined;

  constructor(
    protected readonly registry: GroupRegistry,
    public args: ExecutionArgs,
    private readonly executeOnHost: EventExecutor,
  ) {
    const { execute } = registry.options;
    if (execute && isPreparable(execute)) {
      if (isImmutable(args.document)) this.customExecute = execute[PREPARE_EXECUTOR](args);
      else this.prepareExecutor = execute[PREPARE_EXECUTOR];
    } else if (execute) {
      this.customExecute = execute;
      // An executor may write on the nodes, as graphql-jit does, which a frozen document doesn't allow.
      if (isImmutable(args.document)) this.args = { ...args, document: copyTree(args.document) };
    }
  }

  /** Executes an event. A `task` runs in place of the executor, and its value is given in place of a result. */
  execute<Value = ExecutionResult>(
    delivery: Delivery,
    contextValue: unknown,
    detached: boolean,
    task?: () => Eventually<Value>,
  ): Eventually<Value> {
    const { context } = this;
    const { trace } = delivery;
    const payload = this.rootValueFor(delivery, contextValue);
    const outcome = trace
      ? this.executeInSpan(trace, payload, contextValue, detached, task)
      : // oxlint-disable-next-line typescript/unbound-method -- `this` is passed too, which spares a closure
        context.runInAsyncScope(this.executeWithinLimit, this, payload, contextValue, detached, task);
    return awaitInContext(context, outcome) as Eventually<Value>;
  }

  /** The root value with which an event is executed in a context, or in a view of one. */
  rootValueFor(delivery: Delivery, _contextValue: unknown): unknown {
    return delivery.payload;
  }

  /** The plan that this subscriber's events run on, if they do, and get the subscriber's context itself. */
  protected plan(): OperationPlan | undefined {
    return this.registry.options.context ? undefined : this.executor()?.[PLAN_OF]?.(this.args);
  }

  private executor(): PlannedExecute | undefined {
    if (this.prepareExecutor) {
      this.customExecute = this.prepareExecutor(this.args);
      this.prepareExecutor = undefined;
    }
    return this.customExecute;
  }

  /** The span is entered inside the subscriber's context, so that every other store stays the subscriber's. */
  private executeInSpan(
    trace: MessageTrace,
    payload: unknown,
    contextValue: unknown,
    detached: boolean,
    task: EventTask,
  ): unknown {
    return this.context.runInAsyncScope(() =>
      trace.run(() => this.executeWithinLimit(payload, contextValue, detached, task)),
    );
  }

  private executeWithinLimit(
    payload: unknown,
    contextValue: unknown,
    detached: boolean,
    task: EventTask,
  ): unknown {
    const { semaphore } = this.registry;
    return semaphore
      ? semaphore.run(() => this.executeNow(payload, contextValue, detached, task))
      : this.executeNow(payload, contextValue, detached, task);
  }

  private executeNow(payload: unknown, contextValue: unknown, detached: boolean, task: EventTask): unknown {
    if (this.hasLeft) return undefined;
    if (task) return task();
    const { context: contextFor } = this.registry.options;
    if (!contextFor) return this.executeWithContext(contextValue, payload, detached);
    const context = contextFor(contextValue as never, payload);
    if (!isThenable(context)) return this.executeWithContext(context, payload, detached);
    return context.then((eventContext) => this.executeWithContext(eventContext, payload, detached));
  }

  private executeWithContext(context: unknown, payload: unknown, detached: boolean): Outcome {
    const execute = this.executor();
    return execute
      ? execute(eventArgs(this.args, payload, context, detached))
      : this.executeOnHost(this.args, payload, context, detached);
  }
}
