import {
  assertValidSchema,
  type DocumentNode,
  execute,
  type ExecutionArgs,
  type ExecutionResult,
  getOperationAST,
  GraphQLSchema,
} from 'graphql';
import { graphqlOf } from '../graphql-of';
import { fingerprint } from '../operation-syntax';
import { type Execute, isImmutable, markReadOnly, PREPARE_EXECUTOR } from '../prepared-operation';
import { now } from '../../util/timers';
import { HAS_PLANS, IS_17, needsGraphQL17 } from './graphql-version';
import type { OperationPlan } from './operation-plan';
import { PlanCache } from './plan-cache';
import { PLAN_OF, type PlannedExecute, startExecution } from './start-execution';

/**
 * How long an operation whose plan was refused or evicted waits between attempts to compile it. Without the wait, more
 * live operations than the cache holds would be compiled again for every event.
 */
const RETRY_AFTER_MS = 10_000;

/** An executor for one operation of a document that has been seen before. */
interface KnownOperation {
  readonly schema: GraphQLSchema;
  /** The document's fingerprint, unless it is frozen and so can't have changed. */
  readonly syntax: string | undefined;
  readonly execute: Execute;
}

const caches = new WeakMap<GraphQLSchema, PlanCache>();
const knownOperations = new WeakMap<DocumentNode, Map<string | undefined, KnownOperation>>();

/**
 * Gives the result of graphql's `execute` in less time, by compiling each operation once for everyone who runs it. Pass
 * it as the `execute` option of `createSubscribe`. What can't be compiled runs on graphql.
 */
export function jitExecute(args: ExecutionArgs): ExecutionResult | Promise<ExecutionResult> {
  const executor = canCompile(args) ? executorFor(args) : graphqlOf(args?.schema).execute;
  return executor(args) as ExecutionResult | Promise<ExecutionResult>;
}

markReadOnly(jitExecute);

Object.defineProperty(jitExecute, PREPARE_EXECUTOR, {
  value(args: ExecutionArgs): Execute | undefined {
    if (!canCompile(args)) return undefined;
    return isImmutable(args.document) ? executorFor(args) : createExecutor(args);
  },
});

/** Anything else is left to graphql, which also has the errors for missing arguments. */
function canCompile(args: Partial<ExecutionArgs> | undefined): boolean {
  return (
    HAS_PLANS &&
    args?.schema instanceof GraphQLSchema &&
    Array.isArray(args.document?.definitions) &&
    !needsGraphQL17(args as ExecutionArgs)
  );
}

function executorFor(args: ExecutionArgs): Execute {
  const { schema, document } = args;
  const name = args.operationName ?? undefined;
  const syntax = isImmutable(document) ? undefined : fingerprint(document);
  const byName = knownOperations.get(document) ?? new Map<string | undefined, KnownOperation>();
  const known = byName.get(name);
  if (known?.schema === schema && known.syntax === syntax) return known.execute;
  // A client chooses the name, so one that the document lacks must not be remembered.
  if (!getOperationAST(document, name)) return execute;
  const created = createExecutor(args);
  knownOperations.set(document, byName.set(name, { schema, syntax, execute: created }));
  return created;
}

/** Subscribers may share the executor, so it must keep nothing of `first`, which holds one subscriber's context. */
function createExecutor(first: ExecutionArgs): PlannedExecute {
  assertValidSchema(first.schema);
  const cache = caches.get(first.schema) ?? new PlanCache(first.schema);
  caches.set(first.schema, cache);
  let entry = cache.entryFor(first.document, first.operationName);
  let retryAt = entry ? 0 : now() + RETRY_AFTER_MS;

  function planOf(args: ExecutionArgs): OperationPlan | undefined {
    if (needsGraphQL17(args)) return undefined;
    if (!entry?.plan && now() >= retryAt) {
      entry = cache.entryFor(args.document, args.operationName);
      retryAt = now() + RETRY_AFTER_MS;
    }
    return entry && cache.use(entry);
  }

  const executor: Execute = (args) => {
    const plan = IS_17 && (args as { abortSignal?: unknown }).abortSignal ? undefined : planOf(args);
    // No resolver has run yet, so graphql can be left to report invalid variables.
    return (plan && startExecution(plan, args))?.run() ?? execute(args);
  };
  return Object.assign(executor, { [PLAN_OF]: planOf });
}
