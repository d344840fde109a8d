import type { ExecutionArgs } from 'graphql';
import type { Delivery } from '../../core/delivery';
import { type Branch, type Branching, branchOf } from '../../util/context-branches';
import type { ContextView, Difference } from '../../util/context-view';
import { deferred, isThenable } from '../../util/promises';
import type { Eventually } from '../eventually';
import type { Group, Outcome } from '../group-registry';
import type { OperationSyntax } from '../operation-syntax';
import type { OperationPlan } from '../plans/operation-plan';
import type { Layout, Part, Report } from './field-split';
import type { Fill } from './fill';
import { PartViews, type Seat } from './part-views';
import type { Pass } from './passes';

/** What sharing by field needs of a `GroupMember`. */
export interface Member {
  readonly args: ExecutionArgs;
  readonly operation: OperationSyntax | undefined;
  readonly hasLeft: boolean;
  view: ContextView | undefined;
  execute<Value>(
    delivery: Delivery,
    context: unknown,
    detached: boolean,
    task: () => Eventually<Value>,
  ): Eventually<Value>;
  rootValueFor(delivery: Delivery, context: unknown): unknown;
  takesFrom?(view: ContextView): void;
  executeAlone(group: Group, delivery: Delivery): Outcome;
  sharedResultFor(group: Group, event: object, delivery: Delivery): Outcome;
  reporterFor(delivery: Delivery): Report;
}

/** One subscriber's way through one event. */
export interface Job {
  readonly group: Group;
  readonly layout: Layout;
  readonly plan: OperationPlan;
  readonly event: object;
  readonly delivery: Delivery;
}

/**
 * A pass that one member runs for all who agree with its view. It has no `pass` while it runs.
 *
 * It is a class because most die at once, and some are kept. V8 would put every object of a literal into the old
 * generation once it had seen them kept, and collecting those took a tenth of the server's time.
 */
export class Work<Done extends Pass> implements Branching<Work<Done>> {
  branches: Branching<Work<Done>>['branches'] = undefined;
  pass: Done | undefined = undefined;
  isAbandoned = false;
  finished: Promise<void> | undefined = undefined;
  /** For a common pass, the first fill of each of its sections. */
  fills: Branch<Work<Fill>>[] | undefined = undefined;

  constructor(
    readonly runner: Member,
    readonly view: ContextView,
    /** For a fill, the seat of the member who runs it. */
    readonly seat: Seat | undefined,
  ) {}
}

type Task<Done> = (view: ContextView) => Eventually<Done>;

/** Gets one member a pass of each part: that of another member who agrees with it, or else one that it runs itself. */
export class PassSharer extends PartViews<Member> {
  /** Lets the others go on without each pass that this member is running. */
  private running: Set<() => void> | undefined;

  get isRunning(): boolean {
    return this.running !== undefined && this.running.size > 0;
  }

  abandon(): void {
    for (const abandon of this.running ?? []) abandon();
  }

  protected compare({ group, delivery }: Job, part: Part, view: ContextView): Difference | undefined {
    const { contextValue } = this.member.args;
    const difference = view.differenceFrom(contextValue);
    if (difference && !part.keys.has(difference.read.key) && view.context !== contextValue)
      group.split!.compare(view, contextValue, part, this.member.reporterFor(delivery));
    return difference;
  }

  /** Finds a pass of a part that suits this member, from `first` on, or else runs one. */
  protected share<Done extends Pass>(
    job: Job,
    part: Part,
    first: Branch<Work<Done>>,
    task: Task<Done>,
  ): Eventually<Work<Done>> {
    const isCommon = part === job.layout.common;
    const split = job.group.split!;
    const seat = isCommon ? undefined : this.seatIn(split, part);
    if (seat && !seat.looksForPeers(split.passes)) return this.run(job, part, undefined, seat, task);
    let branch = first;
    for (let work = branch.work; work && !work.isAbandoned; work = branch.work) {
      // Own fields may have kept something from this member's earlier events that the other member's never read.
      const difference = this.compare(job, part, work.view) ?? seat?.view.differenceFrom(work.view.context);
      if (!difference) seat?.meet(work.seat!, split.passes);
      if (!difference && work.pass) return work;
      if (!difference)
        return work.finished!.then(() =>
          this.member.hasLeft ? undefined : this.share(job, part, first, task),
        );
      if (isCommon && split.layout !== job.layout) return undefined;
      branch = branchOf(work, difference);
    }
    return this.run(job, part, branch, seat, task);
  }

  private run<Done extends Pass>(
    job: Job,
    part: Part,
    branch: Branch<Work<Done>> | undefined,
    seat: Seat | undefined,
    task: Task<Done>,
  ): Eventually<Work<Done>> {
    const { member } = this;
    const view = seat?.view ?? this.commonView(job.group.split!, part);
    const outcome = member.execute(job.delivery, view.proxy, true, () => task(view));
    const work = new Work<Done>(member, view, seat);
    if (branch) branch.work = work;
    if (!isThenable(outcome)) return this.record(job, part, work, outcome as Done | undefined);
    const recorded = (outcome as PromiseLike<Done | undefined>).then((pass) =>
      this.record(job, part, work, pass),
    );
    if (!branch) return recorded;
    const finished = deferred();
    work.finished = finished.promise;
    const release = (): void => {
      work.isAbandoned ||= !work.pass;
      this.running!.delete(release);
      finished.resolve();
    };
    (this.running ??= new Set()).add(release);
    recorded.then(release, release);
    return recorded;
  }

  private record<Done extends Pass>(
    { group, delivery }: Job,
    part: Part,
    work: Work<Done>,
    pass: Done | undefined,
  ): Work<Done> | undefined {
    const { member } = this;
    const { view } = work;
    work.pass = pass;
    // The context of a member who has left may have been torn down.
    work.isAbandoned = !pass || (member.hasLeft && pass.hasFailed);
    if (view.personalKey !== undefined || !group.split!.suits(view, part))
      group.split!.learn(view, part, member.reporterFor(delivery));
    return work.isAbandoned ? undefined : work;
  }
}
