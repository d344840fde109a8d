// What a server and the value of its `live` option know of each other. The server loads nothing of `live/`.
import { type ExecutionArgs, Kind, type OperationDefinitionNode, valueFromASTUntyped } from 'graphql';
import type { SharedExecutionOptions } from '../execution/options';
import type { Execute } from '../execution/prepared-operation';
import { isObject, misuse } from '../util/check';

/** The key of the function that makes a server's `StartLive`. Another installed copy of the package may call it. */
export const SERVE_LIVE: unique symbol = Symbol.for('graphql-redis-pubsub/serve-live/1');

/** What a server does for one live query. */
export interface LiveHost {
  /** Executes it where the server's options name no executor, or one that declines. */
  readonly execute: Execute;
  /** Makes its context again, or a promise of that. */
  createContext(): unknown;
  /** Counts more memory, or less, toward its client's. */
  retain?(bytes: number): void;
}

/** Starts a live query, and gives its results. */
export type StartLive = (args: ExecutionArgs, host: LiveHost) => unknown;

/** Throws a `TypeError` unless `live` comes from `createLive`. */
export function serveLive(live: unknown, options: SharedExecutionOptions<never>): StartLive {
  if (!isObject(live) || typeof live[SERVE_LIVE] !== 'function')
    throw misuse('live', 'what createLive returns', live);
  return live[SERVE_LIVE](options) as StartLive;
}

/** Whether an operation is a query with `@live`, whose `if` is true or left out. */
export function isLiveQuery(definition: OperationDefinitionNode, { variableValues }: ExecutionArgs): boolean {
  const directive = definition.directives?.find(({ name }) => name.value === 'live');
  if (!directive || (definition.operation as string) !== 'query') return false;
  let node = directive.arguments?.find(({ name }) => name.value === 'if')?.value;
  if (node?.kind === Kind.VARIABLE) {
    const name = node.name.value;
    if (variableValues && Object.hasOwn(variableValues, name)) return variableValues[name] === true;
    node = definition.variableDefinitions?.find(({ variable }) => variable.name.value === name)?.defaultValue;
  }
  return !node || valueFromASTUntyped(node) === true;
}
