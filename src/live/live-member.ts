import type { ExecutionArgs } from 'graphql';
import type { Delivery } from '../core/delivery';
import { eventArgs } from '../execution/event-args';
import { GroupMember } from '../execution/group-member';
import type { GroupRegistry, Outcome } from '../execution/group-registry';
import { identityOf } from '../execution/key-parts';
import type { LiveHost } from '../server/live-option';
import type { ContextView } from '../util/context-view';
import { startRequest } from '../util/request-identity';
import type { Run } from './run';
import type { TagSet } from './tag-index';

/**
 * Gets one live query's result for each run, as any member of a group does, and notes which executions it came from.
 * A context may hold caches, such as a DataLoader, so one that resolvers have had is replaced before the next run.
 */
export class LiveMember extends GroupMember {
  /** The run that it is in, which the query sets. */
  run: Run | undefined;
  /** The tags of the executions that have had a hand in this run's result. */
  tagSets: TagSet[] = [];
  isContextUsed = false;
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

  async renewContext(): Promise<void> {
    const contextValue: unknown = await this.context.runInAsyncScope(() => this.host.createContext());
    // The server may give the same object again.
    startRequest(contextValue);
    this.args = { ...this.args, contextValue };
    this.view = this.fields = undefined;
    if (!this.hasLeft && this.context.runInAsyncScope(() => this.readScope()) !== this.scope) {
      // What `sameInScope` names may now be another scope's, so it shares nothing from here on.
      this.leave();
      this.hasLeft = false;
    }
    this.isContextUsed = false;
  }

  override resultFor(delivery: Delivery): Outcome {
    return this.hasLeft ? undefined : super.resultFor(delivery);
  }

  override rootValueFor(_delivery: Delivery, contextValue: unknown): unknown {
    this.isContextUsed = true;
    return this.use(contextValue);
  }

  override takesFrom(view: ContextView): void {
    this.use(view.proxy);
  }

  private use(contextValue: unknown): object | undefined {
    if (!this.run) return undefined;
    const { rootValue, tags } = this.run.executionIn(contextValue, this.args.rootValue);
    if (!this.tagSets.includes(tags)) this.tagSets.push(tags);
    return rootValue;
  }
}
