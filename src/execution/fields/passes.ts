// A plan is run in three ways for sharing by field. The common pass leaves holes where own fields are. A fill executes
// some of those holes. A replay walks the whole plan with the answers of both, to arrange their errors.
import { type ExecutionArgs, type ExecutionResult, type ResponsePath, responsePathAsArray } from 'graphql';
import { endTrace, startTrace, traceAs } from '../../util/context-readers';
import type { ContextView } from '../../util/context-view';
import { isThenable } from '../../util/promises';
import { type Eventually, whenDone } from '../eventually';
import { eventArgs } from '../event-args';
import type { FieldPlan, OperationPlan } from '../plans/operation-plan';
import { isPromised } from '../plans/pending-values';
import type { Interceptor, PlanExecution } from '../plans/plan-execution';
import { startExecution } from '../plans/start-execution';
import type { Layout } from './field-split';

/** What a pass is run with. */
export interface Run {
  readonly args: ExecutionArgs;
  readonly payload: unknown;
  readonly view: ContextView;
  /** The plan of the event's common pass, which may come from another spelling of the operation than `ownPlan`. */
  readonly plan: OperationPlan;
  readonly ownPlan: OperationPlan;
}

/** What one call of a resolver returned or threw. Like `Work`, it is a class so that V8 lets it die young. */
export class Call {
  /** The call that its pass made before it. */
  previous: Call | undefined = undefined;

  constructor(
    readonly field: FieldPlan,
    readonly path: ResponsePath,
    readonly outcome: unknown,
    readonly hasThrown: boolean,
  ) {}
}

/** A run that notes what its resolvers gave, so that a replay needn't call them again. */
export class Pass implements Interceptor {
  result!: ExecutionResult;
  wasAsync = false;
  isRepeatable = true;
  private lastCall: Call | undefined;
  private callsByPath: Map<string, Call> | undefined;

  constructor(protected readonly layout: Layout) {}

  get hasFailed(): boolean {
    return this.result.errors !== undefined;
  }

  executeField(
    execution: PlanExecution,
    field: FieldPlan,
    source: unknown,
    parentPath?: ResponsePath,
  ): unknown {
    if (!this.layout.isTraced) return execution.executeField(field, source, parentPath);
    return traceAs(field.place, () => execution.executeField(field, source, parentPath));
  }

  resolve(field: FieldPlan, path: ResponsePath, call: () => unknown): unknown {
    let outcome: unknown;
    try {
      outcome = call();
    } catch (error) {
      this.note(new Call(field, path, error, true));
      throw error;
    }
    // A query builder runs its query at each call of `then`.
    if (isPromised(outcome)) outcome = Promise.resolve(outcome);
    this.note(new Call(field, path, outcome, false));
    return outcome;
  }

  callAt(key: string): Call | undefined {
    if (!this.callsByPath) {
      this.callsByPath = new Map();
      for (let call = this.lastCall; call; call = call.previous)
        this.callsByPath.set(keyOf(call.field, call.path), call);
    }
    return this.callsByPath.get(key);
  }

  protected note(call: Call): void {
    call.previous = this.lastCall;
    this.lastCall = call;
  }

  protected run(execution: PlanExecution, start?: () => unknown): Eventually<this> {
    if (this.layout.isTraced) startTrace();
    const outcome = execution.run(start);
    if (!isThenable(outcome)) return this.finish(outcome, execution);
    this.wasAsync = true;
    return (outcome as PromiseLike<ExecutionResult>).then((result) => this.finish(result, execution));
  }

  protected finish(result: ExecutionResult, _execution: PlanExecution): this {
    if (this.layout.isTraced) endTrace();
    this.result = result;
    return this;
  }
}

/** Returns `undefined` if the variables are invalid. */
export function startRun(
  { args, payload, view, plan, ownPlan }: Run,
  interceptor: Interceptor,
): PlanExecution | undefined {
  return startExecution(plan, eventArgs(args, payload, view.proxy, true), interceptor, ownPlan);
}

export function outcomeOf({ outcome, hasThrown }: Call): unknown {
  if (hasThrown) throw outcome;
  return outcome;
}

/**
 * Executes the whole plan, but takes each resolver's answer from the pass that has called it. It gives no result if it
 * comes to a resolver that none has called, because nobody has checked that one's parent.
 */
export function replay(passes: readonly Pass[], run: Run): Eventually<ExecutionResult> {
  let isComplete = true;
  const interceptor: Interceptor = {
    isRepeatable: false,
    executeField: (execution, field, source, parentPath) => execution.executeField(field, source, parentPath),
    resolve(field, path) {
      const key = keyOf(field, path);
      const known = passes.reduce<Call | undefined>((found, pass) => found ?? pass.callAt(key), undefined);
      if (!known) isComplete = false;
      return known && outcomeOf(known);
    },
  };
  return whenDone(startRun(run, interceptor)?.run(), (result) => (isComplete ? result : undefined));
}

function keyOf(field: FieldPlan, path: ResponsePath): string {
  return `${field.parentType.name} ${responsePathAsArray(path).join()}`;
}
