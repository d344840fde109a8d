// Plans give the results of the installed graphql's executor. This file says in what its versions differ.
import { channel } from 'node:diagnostics_channel';
import { type ExecutionArgs, versionInfo } from 'graphql';

const { major, minor } = versionInfo;

export const IS_17 = major === 17;
/** Any other version runs on graphql's own executor. */
export const HAS_PLANS = major === 16 || IS_17;
/** Whether an object with a field that has failed at once waits for the fields that have started. */
export const WAITS_FOR_SIBLINGS = major === 16 && minor >= 7;
/** Whether an error is left out if it arose in a part that an earlier error has removed. */
export const OMITS_ERRORS_BENEATH_NULL = IS_17 || minor >= 13;

/** The tracing channels on which graphql 17 tells of an execution. */
const CHANNELS = ['execute', 'execute:variableCoercion', 'execute:rootSelectionSet', 'resolve'].flatMap(
  (name) =>
    ['start', 'end', 'asyncStart', 'asyncEnd', 'error'].map((step) =>
      channel(`tracing:graphql:${name}:${step}`),
    ),
);

/** Whether an execution asks for something of graphql 17 that plans don't have, or a tracer listens for it. */
export function needsGraphQL17(args: ExecutionArgs): boolean {
  if (!IS_17) return false;
  const { hooks, hideSuggestions } = args as { hooks?: unknown; hideSuggestions?: boolean };
  if (hooks || hideSuggestions || args.schema.getDirective('defer') || args.schema.getDirective('stream'))
    return true;
  return CHANNELS.some((one) => one.hasSubscribers);
}
