// Each part of a result is executed through a view of its own. One view for all wouldn't do: an own field could keep
// the user under the view's identity, where a common field would find it without a read. A subscriber gets a result
// only if, after everything has run, its context agrees with every view that had a hand in it.
import type { ExecutionResult } from 'graphql';
import type { Branch } from '../../util/context-branches';
import type { ContextView } from '../../util/context-view';
import { isThenable } from '../../util/promises';
import { ShortLivedCache } from '../../util/short-lived-cache';
import { copyResultFor } from '../copy-result';
import { type Eventually, whenDone } from '../eventually';
import type { EventResult, Outcome } from '../group-registry';
import { CommonPass } from './common-pass';
import type { Layout, Part } from './field-split';
import type { Fill } from './fill';
import { type Job, PassSharer, type Work } from './pass-sharer';
import { replay, type Run } from './passes';

const commonPasses = new WeakMap<Layout, ShortLivedCache<Branch<Work<CommonPass>>>>();

/** Whether some member has begun the common part of an event. */
export function hasBegun(layout: Layout, event: object): boolean {
  return commonPasses.get(layout)?.get(event) !== undefined;
}

/** Puts one subscriber's results together from a common part and own parts, each shared by those who agree on it. */
export class FieldSharer extends PassSharer {
  resultFor(job: Job): Outcome {
    const { layout, event } = job;
    let passes = commonPasses.get(layout);
    if (!passes) commonPasses.set(layout, (passes = new ShortLivedCache()));
    let first = passes.get(event);
    if (!first) passes.set(event, (first = { work: undefined }));
    // Nearly all find the common part done, and are spared the closures below.
    const { work } = first;
    if (work?.pass && !work.isAbandoned && !work.view.differenceFrom(this.member.args.contextValue))
      return this.fillHoles(job, work);
    return this.shareCommon(job, first);
  }

  private shareCommon(job: Job, first: Branch<Work<CommonPass>>): Outcome {
    const { group, layout } = job;
    const common = this.share(job, layout.common, first, (view) => {
      group.split!.countPass(layout, group.memberCount);
      return new CommonPass(layout, this.runOf(job, view)).start();
    });
    return whenDone(common, (work) => (work ? this.fillHoles(job, work) : this.startOver(job)));
  }

  private runOf({ delivery, plan }: Job, view: ContextView, common?: CommonPass): Run {
    return {
      args: this.member.args,
      payload: this.member.rootValueFor(delivery, view.proxy),
      view,
      plan: common?.origin.plan ?? plan,
      ownPlan: plan,
    };
  }

  private fillHoles(job: Job, common: Work<CommonPass>): Outcome {
    const pass = common.pass!;
    const { sections } = pass;
    for (const { doubt } of sections) if (doubt) return this.widen(job, pass);
    if (common.fills) job.group.split!.countReuse();
    else job.group.freezer.freeze(pass.result.data);
    const firsts = (common.fills ??= sections.map(() => ({ work: undefined })));
    const fills: Eventually<Work<Fill>>[] = sections.map((section, index) =>
      this.share(job, section.part, firsts[index]!, (view) => section.fill(this.runOf(job, view, pass))),
    );
    if (!fills.some(isThenable)) return this.combine(job, common, fills as Work<Fill>[]);
    return Promise.all(fills as Promise<Work<Fill>>[]).then((all) => this.combine(job, common, all));
  }

  private combine(job: Job, common: Work<CommonPass>, works: Work<Fill>[]): Outcome {
    const { member } = this;
    const { group, delivery } = job;
    if (works.includes(undefined as never)) return this.startOver(job);
    const pass = common.pass!;
    const fills = works.map((work) => work.pass!);
    if (!pass.needsReplayWith(fills)) {
      const values = fills.length === 1 ? fills[0]!.values : fills.flatMap((fill) => fill.values);
      const data = pass.template.fill(values, group.freezer) as ExecutionResult['data'];
      const errors = pass.result.errors ?? fills.find((fill) => fill.result.errors)?.result.errors;
      return this.deliver(job, common, works, errors ? { errors, data } : { data });
    }
    const passes = [pass, ...fills];
    if (passes.some(({ isRepeatable }) => !isRepeatable)) return member.executeAlone(group, delivery);
    const run = this.runOf(job, this.createView(), pass);
    const replayed = member.execute(delivery, run.view.proxy, true, () => replay(passes, run));
    return whenDone(replayed, (result) => {
      if (!result) return member.executeAlone(group, delivery);
      group.freezer.freeze(result.data);
      return this.deliver(job, common, works, result);
    });
  }

  /** Every result leaves through these checks. */
  private deliver(job: Job, common: Work<CommonPass>, fills: Work<Fill>[], result: ExecutionResult): Outcome {
    const { member } = this;
    const { group, layout, delivery } = job;
    const pass = common.pass!;
    for (const section of pass.sections) if (section.check()) return this.widen(job, pass);
    if (!this.stillAgrees(job, layout.common, common.view)) return this.startOver(job);
    for (let index = 0; index < fills.length; index++)
      if (!this.stillAgrees(job, pass.sections[index]!.part, fills[index]!.view)) return this.startOver(job);
    if (member.takesFrom) for (const { view } of [common, ...fills]) member.takesFrom(view);
    if (!result.errors) return result;
    // Own fields may have failed on parent objects that depend on a context which has been torn down.
    if (common.runner.hasLeft) return member.executeAlone(group, delivery);
    const suspect = group.viewFailures.suspectIn(result);
    if (suspect === undefined) return copyResultFor(result, common.runner.operation!, member.operation!);
    // A field may have looked for something that a field of another part keeps under the context.
    return whenDone(member.executeAlone(group, delivery), (whole: EventResult) => {
      if (whole && !whole.errors?.some((error) => error.message === suspect)) group.split!.turnOff();
      return whole;
    });
  }

  private stillAgrees(job: Job, part: Part, view: ContextView): boolean {
    const { contextValue } = this.member.args;
    // A write changes the context under its own view, and to execute again would repeat it.
    if (view.personalKey !== undefined && view.context === contextValue) return true;
    return this.compare(job, part, view) === undefined;
  }

  private widen(job: Job, { sections }: CommonPass): Outcome {
    for (const { part, doubt } of sections)
      if (doubt) job.group.split!.widen(part, doubt, this.member.reporterFor(job.delivery));
    return this.startOver(job);
  }

  /** Tries again if something has been learnt, which can happen only so often, and otherwise shares nothing. */
  private startOver({ group, layout, event, delivery }: Job): Outcome {
    const { member } = this;
    if (member.hasLeft) return undefined;
    if (group.split!.layout === layout) return member.executeAlone(group, delivery);
    return member.sharedResultFor(group, event, delivery);
  }
}
