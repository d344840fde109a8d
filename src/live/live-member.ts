import { type ExecutionArgs, type ExecutionResult, GraphQLError } from 'graphql';
import type { Delivery } from '../core/delivery';
import { eventArgs } from '../execution/event-args';
import { whenDone } from '../execution/eventually';
import { GroupMember } from '../execution/group-member';
import type { GroupRegistry, Outcome } from '../execution/group-registry';
import { identityOf } from '../execution/key-parts';
import type { LiveHost } from '../server/live-option';
import { logInternalError } from '../server/host';
import type { ContextView } from '../util/context-view';
import { isThenable, within } from '../util/promises';
import { startRequest } from '../util/request-identity';
import type { RunExecution, LiveRun } from './run';
import type { TagSet } from './tag-index';

/** How long the others wait for the context of the member who is to execute for them. */
const LEAD_WAIT_MS = 1000;

/**
 * Gets one live query's result for each run, as any member of a group does, and notes which executions it came from.
 *
 * A context may hold caches, such as a DataLoader, and facts that go stale, such as a role. So a result may depend only
 * on a context that was made during its run. A member is spared a new one while it shares results that read nothing of it.
 */
export class LiveMember extends GroupMember {
  /** The run that it is in, which the query sets. */
  run: LiveRun | undefined;
  /** The tags of the executions that have had a hand in this run's result. */
  tagSets: TagSet[] = [];
  /** Whether the latest result depended on the context. */
  private needsContext = true;
  private isContextNew = false;
  private readonly scope = this.readScope();

  constructor(
    registry: GroupRegistry,
    args: ExecutionArgs,
    private readonly host: LiveHost,
  ) {
    super(registry, args, (own, root, context, detached) =>
      host.execute(eventArgs(own, root, context, detached)),
    );
  }

  /** It is equal for queries that may run together, once they have joined. */
  get groupKey(): string | undefined {
    return (
      this.group && `${identityOf(Object(this.args.rootValue ?? LiveMember) as object)} ${this.group.key}`
    );
  }

  override resultFor(delivery: Delivery): Outcome {
    const { lead } = this.run!;
    this.isContextNew = false;
    if (this.needsContext || !lead) return this.resultInNewContext(delivery);
    const shared = whenDone(lead, () => (this.hasLeft ? undefined : super.resultFor(delivery)));
    return whenDone(shared, (result) =>
      this.needsContext && !this.hasLeft ? this.resultInNewContext(delivery) : result,
    );
  }

  override rootValueFor(_delivery: Delivery, contextValue: unknown): unknown {
    const execution = this.use(contextValue);
    this.needsContext = true;
    // This member will execute again, and so must any who take this result.
    if (!this.isContextNew) execution?.tags.invalidate();
    return execution?.rootValue;
  }

  override takesFrom(view: ContextView): void {
    if (view.reads.length > 0 && view.context !== undefined) this.needsContext = true;
    this.use(view.proxy);
  }

  private resultInNewContext(delivery: Delivery): Outcome {
    const { context, host } = this;
    const run = this.run!;
    const proceed = (contextValue: unknown): Outcome => {
      if (this.hasLeft) return undefined;
      context.runInAsyncScope(() => this.replaceContext(contextValue));
      return super.resultFor(delivery);
    };
    let made: unknown;
    try {
      made = context.runInAsyncScope(() => host.createContext());
    } catch (error) {
      return resultOfContextError(error);
    }
    if (!isThenable(made)) {
      run.lead = true;
      return proceed(made);
    }
    const promise = Promise.resolve(made);
    const outcome = promise.then(proceed, resultOfContextError);
    run.lead ??= within(LEAD_WAIT_MS, promise).then(() => (run.lead = true));
    return outcome;
  }

  private replaceContext(contextValue: unknown): void {
    // The server may give the same object again.
    startRequest(contextValue);
    this.args = { ...this.args, contextValue };
    this.view = this.fields = undefined;
    this.needsContext = false;
    this.isContextNew = true;
    if (this.readScope() === this.scope) return;
    // What `sameInScope` names may be another scope's from here on, so it shares nothing any more.
    this.leave();
    this.hasLeft = false;
  }

  private use(contextValue: unknown): RunExecution | undefined {
    const execution = this.run?.executionIn(contextValue, this.args.rootValue);
    if (execution && !this.tagSets.includes(execution.tags)) this.tagSets.push(execution.tags);
    return execution;
  }
}

/** As when an operation starts, only a `GraphQLError` is meant for the client. */
function resultOfContextError(error: unknown): ExecutionResult {
  if (error instanceof GraphQLError) return { errors: [error], data: null };
  logInternalError('in the context of a live query', error);
  return { errors: [new GraphQLError('The context of the live query could not be made')], data: null };
}
