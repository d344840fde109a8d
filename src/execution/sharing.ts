import { type ExecutionArgs, type ExecutionResult, getOperationAST } from 'graphql';
import { eventOf, identifyAllMessages, renewEvent } from '../core/message-identity';
import { awaitInContext, captureContext } from '../util/async-context';
import { deferred, isThenable } from '../util/promises';
import { scopeKey } from '../util/scope';
import { Semaphore } from '../util/semaphore';
import { ShortLivedCache } from '../util/short-lived-cache';
import { startTimeout } from '../util/timers';
import { Freezer } from './freeze';
import { groupKey } from './group-key';
import { Operation } from './operation';
import { checkExecutionOptions, type SharedExecutionOptions } from './options';
import { ownResult } from './own-result';
import { markShared } from './shared-data';

/** How long a group waits for an execution whose member has left. With its context gone, it may never end. */
const ORPHAN_MS = 1000;

/** A result, or nothing if the event is to be skipped. */
export type Outcome = ExecutionResult | undefined;

/** Executes one event as the host would. `detached` says that others depend on it, so no abort may reach it. */
export type Run = (payload: unknown, context: unknown, detached: boolean) => Outcome | PromiseLike<Outcome>;

/** Subscribers with the same schema, operation, variables and scope. */
interface Group {
  readonly key: string;
  readonly freezer: Freezer;
  readonly executions: ShortLivedCache<Execution>;
  members: number;
}

/** One event, executed by one member for all. */
interface Execution {
  readonly operation: Operation;
  /** `void`: it failed or was cut short for a reason that may be that member's own. */
  state: 'running' | 'done' | 'void';
  result: Outcome;
  /** As most results have, whose copy then costs a fraction. */
  onlyData: boolean;
  finished: PromiseLike<unknown> | undefined;
}

/** What the subscriptions of one `createSubscribe` have in common. */
export class Sharing {
  readonly groups = new Map<string, Group>();
  readonly gate: Semaphore | undefined;

  constructor(readonly options: SharedExecutionOptions<never>) {
    checkExecutionOptions(options);
    const { concurrency, scope } = options;
    if (concurrency != null && concurrency !== Infinity) this.gate = new Semaphore(concurrency);
    if (scope) identifyAllMessages();
  }

  /** Whether the options ask for nothing that the host's own `subscribe` doesn't do. */
  get idle(): boolean {
    const { scope, execute, context } = this.options;
    return !scope && !execute && !context && !this.gate;
  }
}

/** One subscriber's part in sharing: it takes its group's result for an event, or works it out for all. */
export class Member {
  /** The async context in which it subscribed. Its resolvers run there, whatever woke it. */
  readonly context = captureContext();
  private readonly operation: Operation | undefined;
  private readonly key: string | undefined;
  private group: Group | undefined;
  private lastPayload: unknown;
  private left = false;
  /** Set while others may be waiting for this member's execution. It sends them on without it. */
  private release: (() => void) | undefined;

  /** Throws whatever `scope` throws. */
  constructor(
    private readonly sharing: Sharing,
    private readonly args: ExecutionArgs,
    private readonly run: Run,
  ) {
    const { scope: scopeOf, ignoreArguments } = sharing.options;
    const scope = scopeKey(scopeOf?.(args.contextValue as never, args));
    if (scope === undefined) return;
    const definition = getOperationAST(args.document, args.operationName)!;
    this.operation = new Operation(args.document, definition, ignoreArguments ?? []);
    this.key = groupKey(args, this.operation, scope);
  }

  /** Not before the first `next()`: a host may drop a subscription that it never started without ending it. */
  join(): void {
    const { key, sharing } = this;
    if (key === undefined || this.group || this.left) return;
    this.group = sharing.groups.get(key);
    if (!this.group) {
      const freezer = new Freezer(this.args.schema, this.operation!);
      sharing.groups.set(key, (this.group = { key, freezer, executions: new ShortLivedCache(), members: 0 }));
    }
    this.group.members++;
  }

  leave(): void {
    const { group } = this;
    this.left = true;
    this.group = this.lastPayload = undefined;
    if (group && --group.members === 0) this.sharing.groups.delete(group.key);
    else if (this.release) startTimeout(this.release, ORPHAN_MS).unref();
    this.release = undefined;
  }

  /** Whether it would be the first of its group to execute this. */
  leads(payload: unknown): boolean {
    const event = this.group && eventOf(payload);
    return event !== undefined && this.group!.executions.get(event) === undefined;
  }

  resultFor(payload: unknown): Outcome | PromiseLike<Outcome> {
    const { group } = this;
    // A source that repeats an event means something new by it, which loaders must know too.
    if (payload === this.lastPayload) renewEvent(payload);
    const event = eventOf(payload);
    if (event !== undefined) this.lastPayload = payload;
    return group && event ? this.share(group, event, payload) : this.execute(payload, false);
  }

  private share(group: Group, event: object, payload: unknown): Outcome | PromiseLike<Outcome> {
    const execution = group.executions.get(event);
    if (execution?.state === 'done') return this.copyOf(execution);
    if (execution?.state === 'running') return this.follow(group, event, payload, execution);
    return this.lead(group, event, payload);
  }

  private follow(group: Group, event: object, payload: unknown, execution: Execution): PromiseLike<Outcome> {
    const proceed = (): Outcome | PromiseLike<Outcome> => {
      if (this.left) return undefined;
      return execution.state === 'done' ? this.copyOf(execution) : this.share(group, event, payload);
    };
    // Where it threw, each tries by itself. Taking turns to lead would have the last wait for all the others.
    return execution.finished!.then(proceed, () => this.execute(payload, false));
  }

  private lead(group: Group, event: object, payload: unknown): Outcome | PromiseLike<Outcome> {
    const outcome = this.execute(payload, true);
    if (group.members === 1 && !isThenable(outcome)) {
      // Frozen all the same, so that a hook which changes it fails in development too.
      group.freezer.freeze(outcome?.data);
      return outcome;
    }
    const execution: Execution = {
      operation: this.operation!,
      state: 'void',
      result: undefined,
      onlyData: false,
      finished: undefined,
    };
    if (group.members > 1) group.executions.set(event, execution);
    if (!isThenable(outcome)) return this.finish(group, execution, outcome);
    execution.state = 'running';
    const finished = deferred();
    execution.finished = finished.promise;
    this.release = () => {
      if (execution.state === 'running') execution.state = 'void';
      finished.resolve();
    };
    return outcome
      .then((result) => this.finish(group, execution, result))
      .then(
        (own) => {
          this.release = undefined;
          finished.resolve();
          return own;
        },
        (error: unknown) => {
          this.release = undefined;
          execution.state = 'void';
          finished.reject(error);
          throw error;
        },
      );
  }

  private finish(group: Group, execution: Execution, result: Outcome): Outcome {
    // Its context may have been torn down as it left.
    const doubtful = this.left && (!result || result.errors !== undefined);
    execution.state = doubtful ? 'void' : 'done';
    execution.result = result;
    execution.onlyData = result?.data !== undefined && Reflect.ownKeys(result).length === 1;
    group.freezer.freeze(result?.data);
    if (group.members > 1) markShared(result?.data);
    return this.copyOf(execution);
  }

  private copyOf({ result, operation, onlyData }: Execution): Outcome {
    if (onlyData) return { data: result!.data };
    return result && ownResult(result, operation, this.operation!);
  }

  private execute(payload: unknown, detached: boolean): Outcome | PromiseLike<Outcome> {
    const { context } = this;
    // oxlint-disable-next-line typescript/unbound-method -- `this` is passed too, which spares a closure
    const outcome = context.runInAsyncScope(this.executeInTurn, this, payload, detached);
    return awaitInContext(context, outcome) as Outcome | PromiseLike<Outcome>;
  }

  private executeInTurn(payload: unknown, detached: boolean): Outcome | PromiseLike<Outcome> {
    const { gate } = this.sharing;
    return gate ? gate.run(() => this.executeNow(payload, detached)) : this.executeNow(payload, detached);
  }

  private executeNow(payload: unknown, detached: boolean): Outcome | PromiseLike<Outcome> {
    if (this.left) return undefined;
    const { contextValue } = this.args;
    const { context: contextFor } = this.sharing.options;
    if (!contextFor) return this.runIn(contextValue, payload, detached);
    const context = contextFor(contextValue as never, payload);
    if (!isThenable(context)) return this.runIn(context, payload, detached);
    return context.then((made) => this.runIn(made, payload, detached));
  }

  private runIn(context: unknown, payload: unknown, detached: boolean): Outcome | PromiseLike<Outcome> {
    const { execute } = this.sharing.options;
    return execute
      ? execute(eventArgs(this.args, payload, context, detached))
      : this.run(payload, context, detached);
  }
}

/** A subscription's arguments, for executing one event. */
export function eventArgs(
  args: ExecutionArgs,
  rootValue: unknown,
  contextValue: unknown,
  detached: boolean,
): ExecutionArgs {
  // V8 is slow to add a key to a spread copy, so the two keys come first and are set again.
  const result: ExecutionArgs & { signal?: unknown; abortSignal?: unknown } = {
    rootValue,
    contextValue,
    ...args,
  };
  result.rootValue = rootValue;
  result.contextValue = contextValue;
  // Yoga's executor and graphql 17 each have a name for it.
  if (detached && result.signal) result.signal = undefined;
  if (detached && result.abortSignal) result.abortSignal = undefined;
  return result;
}
