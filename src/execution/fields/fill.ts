import {
  type ExecutionResult,
  type GraphQLFieldResolver,
  isEnumType,
  isSpecifiedScalarType,
  type ResponsePath,
} from 'graphql';
import { isObject } from '../../util/check';
import { running } from '../../util/context-readers';
import type { Eventually } from '../eventually';
import { serialiseEarly } from '../lazy-values';
import type { FieldPlan, Shape } from '../plans/operation-plan';
import { isPromised } from '../plans/pending-values';
import type { PlanExecution } from '../plans/plan-execution';
import { serializeLeaf } from '../plans/value-checks';
import type { Layout } from './field-split';
import { Call, outcomeOf, Pass, type Run, startRun } from './passes';

type PlainResolver = (source: unknown, args: unknown, context: unknown) => unknown;

/** An own field of one object. */
export interface Hole {
  readonly field: FieldPlan;
  readonly source: unknown;
  readonly path: ResponsePath;
  /** The field's resolver, if it can be called without an execution. */
  readonly plainResolver: PlainResolver | undefined;
}

/** Matches a function's source up to the end of its parameters, if none has a default value or takes the rest. */
const FIXED_PARAMETERS = /^[\w$\s]*(\([\w$\s,:{}]*\)|=>)/;
const NO_VARIABLES = {};
const NO_ERRORS = {};
const verdicts = new WeakMap<object, boolean>();

/** Returns the resolver of a leaf of a built-in kind, if it gets no arguments and has no way to see its `info`. */
export function plainResolverOf({
  definition: { resolve, args },
  shape,
}: FieldPlan): PlainResolver | undefined {
  if (!resolve || args.length > 0 || shape.kind !== 'leaf') return undefined;
  const isBuiltIn = isEnumType(shape.of) || isSpecifiedScalarType(shape.of);
  return isBuiltIn && ignoresInfo(resolve) ? (resolve as PlainResolver) : undefined;
}

function ignoresInfo(resolve: GraphQLFieldResolver<unknown, unknown>): boolean {
  let verdict = verdicts.get(resolve);
  if (verdict === undefined) {
    const source = Function.prototype.toString.call(resolve);
    verdict =
      resolve.length < 4 && FIXED_PARAMETERS.test(source) && !/\barguments\b|\[native code\]/.test(source);
    verdicts.set(resolve, verdict);
  }
  return verdict;
}

/** Executes the holes of one part. Of its `result`, only the errors count. */
export class Fill extends Pass {
  readonly values: unknown[];
  /** The errors that have left a hole that may not be `null`, and so reach into the common part. */
  escaped: Error[] | undefined;
  /** A call that was made without an execution, and whose outcome needs one. */
  private begun: Call | undefined;

  constructor(
    layout: Layout,
    private readonly holes: readonly Hole[],
  ) {
    super(layout);
    this.values = holes.map(() => null);
  }

  /** Most own fields give a string, a number or a boolean at once. An execution is made only for the first that doesn't. */
  start(run: Run): Eventually<this> {
    const { holes, values } = this;
    for (let index = 0; index < holes.length; index++) {
      const hole = holes[index]!;
      if (!hole.plainResolver || this.layout.isTraced) return this.executeFrom(index, run);
      const call = callPlainly(hole, run.view.proxy);
      const value = call.hasThrown ? undefined : leafOf(hole.field.shape, call.outcome);
      if (value === undefined) {
        this.begun = call;
        return this.executeFrom(index, run);
      }
      this.note(call);
      values[index] = value;
    }
    this.result = NO_ERRORS;
    return this;
  }

  override get hasFailed(): boolean {
    return this.escaped !== undefined || super.hasFailed;
  }

  override resolve(field: FieldPlan, path: ResponsePath, call: () => unknown): unknown {
    const { begun } = this;
    this.begun = undefined;
    return super.resolve(field, path, begun ? () => outcomeOf(begun) : call);
  }

  protected override finish(result: ExecutionResult, execution: PlanExecution): this {
    super.finish(result, execution);
    if (this.values.some(isObject)) serialiseEarly(() => JSON.stringify(this.values));
    return this;
  }

  private executeFrom(first: number, run: Run): Eventually<this> {
    const execution = startRun(run, this);
    return execution && this.run(execution, () => this.executeHoles(execution, first));
  }

  private executeHoles(execution: PlanExecution, first: number): unknown {
    const { holes, values } = this;
    const pending: PromiseLike<unknown>[] = [];
    const escape = (error: unknown): void => void (this.escaped ??= []).push(error as Error);
    for (let index = first; index < holes.length; index++) {
      const { field, source, path } = holes[index]!;
      try {
        const value = this.executeField(execution, field, source, path.prev);
        if (isPromised(value)) pending.push(value.then((settled) => (values[index] = settled), escape));
        else values[index] = value;
      } catch (error) {
        escape(error);
      }
    }
    return pending.length > 0 ? Promise.all(pending) : values;
  }
}

function callPlainly({ field, source, path, plainResolver }: Hole, context: unknown): Call {
  const outer = running.field;
  running.field = field.place;
  try {
    return new Call(field, path, plainResolver!(source, field.argumentsFor(NO_VARIABLES), context), false);
  } catch (error) {
    return new Call(field, path, error, true);
  } finally {
    running.field = outer;
  }
}

/** Completes a primitive. Returns `undefined` for anything else, and leaves it to an execution to report an error. */
function leafOf(shape: Shape, value: unknown): unknown {
  if (value == null) return shape.nonNull ? undefined : null;
  if (shape.kind !== 'leaf' || typeof value === 'object' || typeof value === 'function') return undefined;
  try {
    return serializeLeaf(shape.of, value);
  } catch {
    return undefined;
  }
}
