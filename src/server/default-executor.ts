import * as graphql from 'graphql';
import type { ExecutionArgs } from 'graphql';
import { jitExecute } from '../execution/plans/jit-execute';
import {
  type Execute,
  markReadOnly,
  PREPARE_EXECUTOR,
  type PreparableExecutor,
} from '../execution/prepared-operation';

/** What the source of graphql's own `execute` contains. */
const ORIGINAL_CALL = graphql.versionInfo.major >= 17 ? 'executeImpl(' : 'buildExecutionContext(';

let lastSeen: unknown;
let isOriginal = false;

/** A tracer or a spy replaces graphql's `execute` with a wrapper, which it can do at any time. */
function isExecuteWatched(): boolean {
  const { execute } = graphql;
  if (execute !== lastSeen) isOriginal = Function.prototype.toString.call(execute).includes(ORIGINAL_CALL);
  lastSeen = execute;
  return !isOriginal;
}

/** Executes events where the options name no executor. It is `jitExecute`, unless something watches graphql's own. */
export const defaultExecutor: Execute = markReadOnly(
  Object.assign((args: ExecutionArgs) => graphql.execute(args), {
    [PREPARE_EXECUTOR]: (args: ExecutionArgs) =>
      isExecuteWatched() ? undefined : (jitExecute as Execute & PreparableExecutor)[PREPARE_EXECUTOR](args),
  }),
);
