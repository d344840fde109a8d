import {
  type ExecutionResult,
  type GraphQLResolveInfo,
  locatedError,
  type ResponsePath,
  responsePathAsArray,
} from 'graphql';
import { callSafely, isAsyncIterable, isThenable, noop } from '../../util/promises';
import type { FieldPlan, Shape } from './operation-plan';
import { ignoreAll, ignoreRejections, isPromised } from './pending-values';
import { type LazyInfo, PlanExecution } from './plan-execution';
import { checkIterable } from './value-checks';

/**
 * The steps in which graphql 17 differs. It starts nothing once it has a result, reads async iterables as lists, and
 * chains other numbers of promises.
 */
export class PlanExecution17 extends PlanExecution {
  private controller: AbortController | undefined;
  private hasResult = false;
  private isFinished = false;
  private readonly helpers = { promiseAll: (values: unknown[]) => Promise.all(values), track: ignoreAll };

  private readonly getAsyncHelpers = (): object => this.helpers;

  private readonly getAbortSignal = (): AbortSignal => {
    this.controller ??= new AbortController();
    if (this.hasResult) this.controller.abort();
    return this.controller.signal;
  };

  override get hasGivenSignal(): boolean {
    return this.controller !== undefined;
  }

  override run(start?: () => unknown): ExecutionResult | PromiseLike<ExecutionResult> {
    const finish = (result: ExecutionResult): ExecutionResult => {
      this.isFinished = true;
      return result;
    };
    const outcome = super.run(start);
    return isThenable(outcome) ? (outcome as PromiseLike<ExecutionResult>).then(finish) : finish(outcome);
  }

  protected override resultWith(data: unknown): ExecutionResult {
    this.hasResult = true;
    this.controller?.abort();
    return super.resultWith(data);
  }

  protected override checkRunning(): void {
    if (this.isFinished) throw new Error('Aborted!');
  }

  protected override async completeLater(
    field: FieldPlan,
    shape: Shape,
    path: ResponsePath,
    info: LazyInfo,
    promise: PromiseLike<unknown>,
  ): Promise<unknown> {
    try {
      const value = await promise;
      this.checkRunning();
      const completed = this.complete(field, shape, path, info, value);
      return isPromised(completed) ? await completed : completed;
    } catch (error) {
      return this.fail(field, shape, path, error);
    }
  }

  protected override completeList(
    field: FieldPlan,
    itemShape: Shape,
    path: ResponsePath,
    info: LazyInfo,
    list: unknown,
  ): unknown {
    if (isAsyncIterable(list)) return this.completeAsyncList(field, itemShape, path, info, list);
    checkIterable(field, list);
    const items: unknown[] = [];
    let isPending = false;
    const iterator = list[Symbol.iterator]();
    try {
      for (let step = iterator.next(); !step.done; step = iterator.next())
        if (this.addItem(items, field, itemShape, path, info, step.value)) isPending = true;
    } catch (error) {
      ignoreAll(items);
      ignoreRejections(restOf(iterator), itemShape);
      throw error;
    }
    return isPending ? Promise.all(items) : items;
  }

  private async completeAsyncList(
    field: FieldPlan,
    itemShape: Shape,
    path: ResponsePath,
    info: LazyInfo,
    list: AsyncIterable<unknown>,
  ): Promise<unknown> {
    const items: unknown[] = [];
    let isPending = false;
    const iterator = list[Symbol.asyncIterator]();
    let step: IteratorResult<unknown> | undefined;
    try {
      for (;;) {
        try {
          step = await iterator.next();
        } catch (error) {
          throw locatedError(error, this.nodesOf(field), responsePathAsArray(path));
        }
        if (step.done) break;
        this.checkRunning();
        if (this.addItem(items, field, itemShape, path, info, step.value)) isPending = true;
      }
      this.checkRunning();
    } catch (error) {
      if (!step?.done) callSafely(() => iterator.return?.(), noop);
      ignoreAll(items);
      throw error;
    }
    return isPending ? Promise.all(items) : items;
  }

  protected override infoFor(field: FieldPlan, path: ResponsePath): GraphQLResolveInfo {
    const info: GraphQLResolveInfo & { getAbortSignal?: unknown; getAsyncHelpers?: unknown } = super.infoFor(
      field,
      path,
    );
    info.getAbortSignal = this.getAbortSignal;
    info.getAsyncHelpers = this.getAsyncHelpers;
    return info;
  }
}

/** Reads what a failed list has left, as far as it can be read. */
function restOf(iterator: Iterator<unknown>): unknown[] {
  const rest: unknown[] = [];
  callSafely(() => {
    for (let step = iterator.next(); !step.done; step = iterator.next()) rest.push(step.value);
  }, noop);
  return rest;
}
