import { type ExecutionResult, type ResponsePath, responsePathAsArray } from 'graphql';
import type { Eventually } from '../eventually';
import { serialiseEarly } from '../lazy-values';
import { coercedOf } from '../plans/inputs';
import type { FieldPlan } from '../plans/operation-plan';
import type { PlanExecution } from '../plans/plan-execution';
import type { Layout, Part } from './field-split';
import { type Fill, type Hole, plainResolverOf } from './fill';
import { Pass, type Run, startRun } from './passes';
import { Section } from './section';
import { handlePromisesOf, Snapshot } from './snapshot';
import { Template } from './template';

/** Executes everything but the own fields. */
export class CommonPass extends Pass {
  /** The holes of each part that has any. The template numbers them in this order. */
  sections!: readonly Section[];
  template!: Template;
  private readonly holes = new Map<Part, Hole[]>();
  private variables!: Snapshot;

  constructor(
    layout: Layout,
    readonly origin: Run,
  ) {
    super(layout);
  }

  start(): Eventually<this> {
    const execution = startRun(this.origin, this);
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
    if (!part) return super.executeField(execution, field, source, parentPath);
    if (!this.holes.has(part)) this.holes.set(part, []);
    const path = { prev: parentPath, key: field.key, typename: field.parentType.name };
    this.holes.get(part)!.push({ field, source, path, plainResolver: plainResolverOf(field) });
    handlePromisesOf(source);
    return null;
  }

  /** Whether the errors of a result depend on how the passes interleave, so that they can't just be taken from one. */
  needsReplayWith(fills: readonly Fill[]): boolean {
    let hasErrors = this.result.errors !== undefined;
    for (const { result, escaped, wasAsync } of fills) {
      if (escaped || (wasAsync && this.template.hasLostHoles)) return true;
      if (!result.errors) continue;
      if (hasErrors || (this.wasAsync && result.errors.length > 1)) return true;
      hasErrors = true;
    }
    return false;
  }

  protected override finish(result: ExecutionResult, execution: PlanExecution): this {
    // Work beneath a field that has failed may go on, and add holes that nobody needs.
    this.sections = [...this.holes].map(
      ([part, holes]) => new Section(part, holes.slice(), this.origin.payload),
    );
    const paths = this.sections.flatMap(({ holes }) => holes.map(({ path }) => responsePathAsArray(path)));
    this.template = new Template(result.data, paths);
    serialiseEarly(() => this.template.serialise());
    if (execution.hasGivenSignal || this.variables.hasChanged())
      for (const section of this.sections)
        section.doubt = 'A common field takes the abort signal, or changes a variable.';
    return super.finish(result, execution);
  }
}
