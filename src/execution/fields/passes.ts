// The three ways in which a plan is run for sharing by field. The common pass leaves holes where own fields are. A fill
// executes some of those holes. A replay walks the whole plan with the answers of both, to arrange their errors.
import { type ExecutionArgs, type ExecutionResult, type ResponsePath, responsePathAsArray } from 'graphql';
import { isObject } from '../../util/check';
import { endTrace, startTrace, traceAs } from '../../util/context-readers';
import { isThenable } from '../../util/promises';
import { serialiseEarly } from '../lazy-values';
import { coercedOf } from '../plans/inputs';
import type { FieldPlan, OperationPlan } from '../plans/operation-plan';
import { isPromised } from '../plans/pending-values';
import type { Interceptor, PlanExecution } from '../plans/plan-execution';
import { startExecution } from '../plans/start-execution';
import type { Layout, Part } from './field-split';
import { handlePromisesOf, mayHaveMethod, Snapshot } from './snapshot';
import { Template } from './template';

/** A value, or a promise of one. It is `undefined` if nothing was executed. */
export type Eventually<Value> = Value | undefined | PromiseLike<Value | undefined>;

/** An own field of one object. */
interface Hole {
  readonly field: FieldPlan;
  readonly source: unknown;
  readonly parentPath: ResponsePath | undefined;
}

/** What one call of a resolver returned or threw. */
interface Call {
  readonly field: FieldPlan;
  readonly path: ResponsePath;
  readonly outcome: unknown;
  readonly hasThrown: boolean;
}

/** A run that notes what its resolvers gave, so that a replay needn't call them again. */
export class Pass implements Interceptor {
  result!: ExecutionResult;
  wasAsync = false;
  isRepeatable = true;
  private readonly calls: Call[] = [];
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
      this.calls.push({ field, path, outcome: error, hasThrown: true });
      throw error;
    }
    // A query builder runs its query at each call of `then`.
    if (isPromised(outcome)) outcome = Promise.resolve(outcome);
    this.calls.push({ field, path, outcome, hasThrown: false });
    return outcome;
  }

  callAt(key: string): Call | undefined {
    this.callsByPath ??= new Map(this.calls.map((call) => [keyOf(call.field, call.path), call]));
    return this.callsByPath.get(key);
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

/** Executes everything but the own fields. */
export class CommonPass extends Pass {
  /** The holes of each part that has any. The template numbers them in this order. */
  sections!: { readonly part: Part; readonly holes: readonly Hole[] }[];
  template!: Template;
  /** The parent objects of the holes, as they were before any own field ran. */
  parents!: Snapshot;
  /** Whether own fields may need something of this run that only one subscriber can have, or that can't be watched. */
  isInDoubt = false;
  private readonly holes = new Map<Part, Hole[]>();
  private readonly sources = new Set<unknown>();
  private variables!: Snapshot;

  constructor(
    layout: Layout,
    readonly plan: OperationPlan,
  ) {
    super(layout);
  }

  start(args: ExecutionArgs): Eventually<this> {
    const execution = startExecution(this.plan, args, this);
    if (!execution) return undefined;
    this.variables = new Snapshot([coercedOf(execution.variables)]);
    return this.run(execution);
  }

  override executeField(
    execution: PlanExecution,
    field: FieldPlan,
    source: unknown,
    parentPath?: ResponsePath,
  ): unknown {
    const part = this.layout.ownParts.get(field.place);
    this.sources.add(source);
    if (!part) return super.executeField(execution, field, source, parentPath);
    if (!this.holes.has(part)) this.holes.set(part, []);
    this.holes.get(part)!.push({ field, source, parentPath });
    handlePromisesOf(source);
    // A method can keep its answer in a private field or a closure.
    if (!field.definition.resolve && isObject(source) && mayHaveMethod(source, field.definition.name))
      this.isInDoubt = true;
    return null;
  }

  protected override finish(result: ExecutionResult, execution: PlanExecution): this {
    // Work beneath a field that has failed may go on, and add holes that nobody needs.
    this.sections = [...this.holes].map(([part, holes]) => ({ part, holes: holes.slice() }));
    const holes = this.sections.flatMap((section) => section.holes);
    const paths = holes.map(({ field, parentPath }) => [...responsePathAsArray(parentPath), field.key]);
    this.template = new Template(result.data, paths);
    serialiseEarly(() => this.template.serialise());
    // A replay may reach own fields that an error has kept this run from reaching.
    this.parents = new Snapshot(
      this.template.hasLostHoles ? this.sources : holes.map(({ source }) => source),
    );
    if (holes.length > 0)
      this.isInDoubt ||=
        this.parents.holdsIterator || execution.hasGivenSignal || this.variables.hasChanged();
    return super.finish(result, execution);
  }
}

/** Executes the holes of one part. Its result's `data` is the list of their values. */
export class Fill extends Pass {
  /** Whether an error has left a hole that may not be `null`, and so reaches into the common part. */
  hasEscaped = false;

  start(
    common: CommonPass,
    holes: readonly Hole[],
    args: ExecutionArgs,
    ownPlan: OperationPlan,
  ): Eventually<this> {
    const execution = startExecution(common.plan, args, this, ownPlan);
    const outcome = execution && this.run(execution, () => this.executeHoles(execution, holes));
    // Other subscribers' fields run before this fill ends, and could undo a change that it has made.
    if (this.wasAsync) common.parents.hasChanged();
    return outcome;
  }

  override get hasFailed(): boolean {
    return this.hasEscaped || super.hasFailed;
  }

  get values(): readonly unknown[] {
    return this.result.data as unknown as unknown[];
  }

  protected override finish(result: ExecutionResult, execution: PlanExecution): this {
    super.finish(result, execution);
    if (this.values?.some(isObject)) serialiseEarly(() => JSON.stringify(result.data));
    return this;
  }

  private executeHoles(execution: PlanExecution, holes: readonly Hole[]): unknown {
    const values: unknown[] = [];
    let isPending = false;
    for (const { field, source, parentPath } of holes) {
      try {
        const value = this.executeField(execution, field, source, parentPath);
        if (isPromised(value)) isPending = true;
        values.push(isPromised(value) ? value.then(undefined, () => (this.hasEscaped = true)) : value);
      } catch {
        this.hasEscaped = true;
      }
    }
    return isPending ? Promise.all(values) : values;
  }
}

/** Whether the errors of a result depend on how the passes interleave, so that they can't just be taken from one. */
export function needsReplay(common: CommonPass, fills: readonly Fill[]): boolean {
  let hasErrors = common.result.errors !== undefined;
  for (const { result, hasEscaped, wasAsync } of fills) {
    if (hasEscaped || (wasAsync && common.template.hasLostHoles)) return true;
    if (!result.errors) continue;
    if (hasErrors || (common.wasAsync && result.errors.length > 1)) return true;
    hasErrors = true;
  }
  return false;
}

/** Executes the whole plan, but takes each resolver's answer from the pass that has called it. */
export function replay(
  common: CommonPass,
  fills: readonly Fill[],
  args: ExecutionArgs,
  ownPlan: OperationPlan,
): Eventually<ExecutionResult> {
  const interceptor: Interceptor = {
    isRepeatable: false,
    executeField: (execution, field, source, parentPath) => execution.executeField(field, source, parentPath),
    resolve(field, path, call) {
      const key = keyOf(field, path);
      const known = fills.reduce((found, fill) => found ?? fill.callAt(key), common.callAt(key));
      if (known?.hasThrown) throw known.outcome;
      return known ? known.outcome : call();
    },
  };
  return startExecution(common.plan, args, interceptor, ownPlan)?.run();
}

function keyOf(field: FieldPlan, path: ResponsePath): string {
  return `${field.parentType.name} ${responsePathAsArray(path).join()}`;
}
