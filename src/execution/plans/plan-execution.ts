import {
  defaultFieldResolver,
  defaultTypeResolver,
  type ExecutionArgs,
  type ExecutionResult,
  type FieldNode,
  type GraphQLAbstractType,
  type GraphQLError,
  type GraphQLObjectType,
  type GraphQLResolveInfo,
  locatedError,
  type ResponsePath,
  responsePathAsArray,
} from 'graphql';
import { isObject } from '../../util/check';
import { running } from '../../util/context-readers';
import { isThenable, noop } from '../../util/promises';
import { FieldErrors } from './field-errors';
import { IS_17 } from './graphql-version';
import type { Variables } from './inputs';
import type { FieldPlan, OperationPlan, Shape } from './operation-plan';
import { failPending, ignoreRejections, isPromised, type ResultObject, settleFields } from './pending-values';
import { checkIterable, nullError, runtimeTypeOf, serializeLeaf, wrongTypeError } from './value-checks';

/** A field's `info`, which is only made once some function of the schema needs it. */
export type LazyInfo = GraphQLResolveInfo | undefined;

/** Takes part in a run, for sharing by field. */
export interface Interceptor {
  /** The run clears this when it meets a value that may not be read twice, such as a generator. */
  isRepeatable: boolean;
  /** Is called for each field, in place of `execution.executeField`. */
  executeField(
    execution: PlanExecution,
    field: FieldPlan,
    source: unknown,
    parentPath?: ResponsePath,
  ): unknown;
  /** Gives what a field's resolver returns. `call` calls that. */
  resolve(field: FieldPlan, path: ResponsePath, call: () => unknown): unknown;
}

/**
 * One run of a plan, for one root value and context.
 *
 * When several fields fail, the order in which promises settle decides which errors are reported. So this chains
 * exactly as many promises as graphql 16 does at each step, and a shorter chain would change results.
 */
export class PlanExecution {
  private errors: FieldErrors | undefined;
  // Libraries key their per-request state on these parts of `info`, so no two executions may get the same objects.
  private readonly fieldNodes: FieldNode[][] = [];
  private fragments: GraphQLResolveInfo['fragments'] | undefined;
  /** Names the plan's tree in which this run has started. */
  private readonly combination: string;

  constructor(
    private readonly plan: OperationPlan,
    private readonly args: ExecutionArgs,
    readonly variables: Variables,
    private readonly interceptor?: Interceptor,
  ) {
    this.combination = plan.combinationOf(variables);
  }

  /** Whether a resolver has been given a signal that aborts when this run ends. */
  get hasGivenSignal(): boolean {
    return false;
  }

  /** Executes the operation, or else the fields that `start` executes. */
  run(start?: () => unknown): ExecutionResult | PromiseLike<ExecutionResult> {
    try {
      const { plan, args, variables, combination } = this;
      const data = start
        ? start()
        : this.executeFields(plan.rootFields(variables, combination), args.rootValue);
      if (!isThenable(data)) return this.resultWith(data);
      return data.then(
        (settled) => this.resultWith(settled),
        (error: unknown) => this.resultWithoutData(error),
      );
    } catch (error) {
      return this.resultWithoutData(error);
    }
  }

  protected resultWith(data: unknown): ExecutionResult {
    return (this.errors ? { errors: this.errors.list, data } : { data }) as ExecutionResult;
  }

  private resultWithoutData(error: unknown): ExecutionResult {
    (this.errors ??= new FieldErrors()).add(error as GraphQLError, undefined);
    return this.resultWith(null);
  }

  private executeFields(fields: FieldPlan[], source: unknown, path?: ResponsePath): unknown {
    const { interceptor } = this;
    const object: ResultObject = {};
    let isPending = false;
    try {
      for (const field of fields) {
        const value = interceptor
          ? interceptor.executeField(this, field, source, path)
          : this.executeField(field, source, path);
        object[field.key] = value;
        if (isPromised(value)) isPending = true;
      }
    } catch (error) {
      if (!isPending) throw error;
      return failPending(object, error);
    }
    return isPending ? settleFields(object) : object;
  }

  /** Throws if work that has waited for a promise may not go on. */
  protected checkRunning(): void {}

  executeField(field: FieldPlan, source: unknown, parentPath: ResponsePath | undefined): unknown {
    const { definition, shape } = field;
    let path: ResponsePath | undefined;
    let info: LazyInfo;
    let value: unknown;
    try {
      // The resolver is read each time, because tracers and test doubles replace it on a schema that is in use.
      const resolve = definition.resolve ?? this.args.fieldResolver;
      // Most fields only read a property, which needs neither arguments nor `info`.
      const readsProperty = !resolve && definition.args.length === 0 && isObject(source);
      if (readsProperty) {
        value = source[definition.name];
        // A string or number for a scalar is the commonest case of all, so it skips the general steps.
        if (shape.kind === 'leaf' && isPrimitive(value)) {
          const serialized = serializeLeaf(shape.of, value);
          return isPromised(serialized)
            ? this.failOnRejection(field, shape, pathTo(field, parentPath), serialized)
            : serialized;
        }
      }
      if (!readsProperty || typeof value === 'function') {
        path = pathTo(field, parentPath);
        info = this.infoFor(field, path);
        value = this.interceptor
          ? this.interceptor.resolve(field, path, this.callResolver.bind(this, field, resolve, source, info))
          : this.callResolver(field, resolve, source, info);
      }
    } catch (error) {
      return this.fail(field, shape, path ?? pathTo(field, parentPath), error);
    }
    return this.completeOrFail(field, shape, path ?? pathTo(field, parentPath), info, value);
  }

  private callResolver(
    field: FieldPlan,
    resolve: ExecutionArgs['fieldResolver'],
    source: unknown,
    info: GraphQLResolveInfo,
  ): unknown {
    const args = field.argumentsFor(this.variables);
    const outer = running.field;
    running.field = field.place;
    try {
      return (resolve ?? defaultFieldResolver)(source, args, this.args.contextValue, info);
    } finally {
      running.field = outer;
    }
  }

  /** Completes the value of a field or list item, which may be a promise, and handles any error that comes of it. */
  private completeOrFail(
    field: FieldPlan,
    shape: Shape,
    path: ResponsePath,
    info: LazyInfo,
    value: unknown,
  ): unknown {
    try {
      if (isPromised(value)) {
        if (this.interceptor && !(value instanceof Promise)) this.interceptor.isRepeatable = false;
        return this.completeLater(field, shape, path, info, value);
      }
      const completed = this.complete(field, shape, path, info, value);
      return isPromised(completed) ? this.failOnRejection(field, shape, path, completed) : completed;
    } catch (error) {
      return this.fail(field, shape, path, error);
    }
  }

  // This method and the next hold the closures, so that a value which needs no promise allocates nothing for them.
  protected completeLater(
    field: FieldPlan,
    shape: Shape,
    path: ResponsePath,
    info: LazyInfo,
    promise: PromiseLike<unknown>,
  ): unknown {
    const completed: unknown = promise.then((value) => this.complete(field, shape, path, info, value));
    return isPromised(completed) ? this.failOnRejection(field, shape, path, completed) : completed;
  }

  private failOnRejection(
    field: FieldPlan,
    shape: Shape,
    path: ResponsePath,
    promise: PromiseLike<unknown>,
  ): unknown {
    return promise.then(undefined, (error: unknown) => this.fail(field, shape, path, error));
  }

  protected complete(
    field: FieldPlan,
    shape: Shape,
    path: ResponsePath,
    info: LazyInfo,
    value: unknown,
  ): unknown {
    if (value == null) {
      if (shape.nonNull) throw nullError(field);
      return null;
    }
    if (typeof value === 'object' && value instanceof Error) throw value;
    switch (shape.kind) {
      case 'leaf':
        return serializeLeaf(shape.of, value);
      case 'list':
        if (this.interceptor && !Array.isArray(value)) this.interceptor.isRepeatable = false;
        return this.completeList(field, shape.of, path, info, value);
      case 'object':
        return this.completeObject(field, shape.of, path, info, value);
      case 'abstract':
        return this.completeAbstract(field, shape.of, path, info ?? this.infoFor(field, path), value);
    }
  }

  protected completeList(
    field: FieldPlan,
    itemShape: Shape,
    path: ResponsePath,
    info: LazyInfo,
    list: unknown,
  ): unknown {
    checkIterable(field, list);
    const items: unknown[] = [];
    let isPending = false;
    try {
      for (const item of list) if (this.addItem(items, field, itemShape, path, info, item)) isPending = true;
    } catch (error) {
      // The list has failed, so nothing waits for its other items. Their rejections must not end the process.
      if (isPending) Promise.all(items).catch(noop);
      ignoreRejections(list, itemShape);
      throw error;
    }
    return isPending ? Promise.all(items) : items;
  }

  /** Completes the next item of a list. Returns whether it is pending. */
  protected addItem(
    items: unknown[],
    field: FieldPlan,
    shape: Shape,
    path: ResponsePath,
    info: LazyInfo,
    item: unknown,
  ): boolean {
    const itemPath = { prev: path, key: items.length, typename: undefined };
    const completed = this.completeOrFail(field, shape, itemPath, info, item);
    items.push(completed);
    return isPromised(completed);
  }

  private completeAbstract(
    field: FieldPlan,
    type: GraphQLAbstractType,
    path: ResponsePath,
    info: GraphQLResolveInfo,
    value: unknown,
  ): unknown {
    const resolveType = type.resolveType ?? this.args.typeResolver ?? defaultTypeResolver;
    const completeAs = (name: unknown): unknown => {
      this.checkRunning();
      const runtimeType = runtimeTypeOf(this.plan.schema, field, type, name, value);
      return this.completeObject(field, runtimeType, path, info, value);
    };
    const name = resolveType(value, this.args.contextValue, info, type);
    return isThenable(name) ? name.then(completeAs) : completeAs(name);
  }

  private completeObject(
    field: FieldPlan,
    type: GraphQLObjectType,
    path: ResponsePath,
    info: LazyInfo,
    value: unknown,
  ): unknown {
    if (!type.isTypeOf) return this.executeFields(this.fieldsBelow(field, type), value, path);
    // Collecting fields can throw, and graphql 17 does it only after `isTypeOf`.
    const fields = IS_17 ? undefined : this.fieldsBelow(field, type);
    const executeIf = (matches: unknown): unknown => {
      this.checkRunning();
      if (!matches) throw wrongTypeError(field, type, value);
      return this.executeFields(fields ?? this.fieldsBelow(field, type), value, path);
    };
    const matches = type.isTypeOf(value, this.args.contextValue, info ?? this.infoFor(field, path));
    return isThenable(matches) ? matches.then(executeIf) : executeIf(matches);
  }

  private fieldsBelow(field: FieldPlan, type: GraphQLObjectType): FieldPlan[] {
    return this.plan.fieldsBelow(field, type, this.variables, this.combination);
  }

  /** Makes a place `null` because of an error. If it may not be `null`, the error is thrown on to its parent. */
  protected fail(field: FieldPlan, shape: Shape, path: ResponsePath, thrown: unknown): null {
    const error = locatedError(thrown, this.nodesOf(field), responsePathAsArray(path));
    if (shape.nonNull) throw error;
    (this.errors ??= new FieldErrors()).add(error, path);
    return null;
  }

  /** Makes a field's `info`. `path` may lead on to an item of the field's list. */
  protected infoFor(field: FieldPlan, path: ResponsePath): GraphQLResolveInfo {
    while (typeof path.key === 'number') path = path.prev!;
    const { plan } = this;
    return {
      fieldName: field.definition.name,
      fieldNodes: this.nodesOf(field),
      returnType: field.definition.type,
      parentType: field.parentType,
      path,
      schema: plan.schema,
      fragments: (this.fragments ??= Object.assign(Object.create(null) as object, plan.fragments)),
      rootValue: this.args.rootValue,
      operation: plan.operation,
      variableValues: this.variables,
    };
  }

  protected nodesOf(field: FieldPlan): FieldNode[] {
    return (this.fieldNodes[field.index] ??= field.nodes.slice());
  }
}

function pathTo(field: FieldPlan, parentPath: ResponsePath | undefined): ResponsePath {
  return { prev: parentPath, key: field.key, typename: field.parentType.name };
}

function isPrimitive(value: unknown): boolean {
  return typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
}
