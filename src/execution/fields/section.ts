// graphql would give each subscriber a parent object of its own, unless that is a part of the event. We give one to all,
// so no own field may keep anything in it or under it. A snapshot shows what is kept in it. What is kept under its
// identity, as in a `WeakMap`, shows in a trial: the field gives another answer for a copy that nobody else has had.
import { isDeepStrictEqual } from 'node:util';
import { isObject } from '../../util/check';
import { type Eventually, whenDone } from '../eventually';
import type { FieldPlan } from '../plans/operation-plan';
import type { Part } from './field-split';
import { Fill, type Hole } from './fill';
import type { Run } from './passes';
import { isPlain, objectsIn, Snapshot } from './snapshot';

/** The fields that have given two subscribers different values for one parent, and have passed both trials. */
const cleared = new WeakSet<FieldPlan>();

/** The holes of one part at one event. */
export class Section {
  /** Says why the parents can't be shared. It is never cleared, because the next subscriber may undo a change. */
  doubt: string | undefined;
  /** It is `undefined` if every parent is a part of the event. */
  private readonly parents: Snapshot | undefined;
  private readonly isOnTrial: boolean;
  private mostReads = 0;
  private firstValues: readonly unknown[] | undefined;

  constructor(
    readonly part: Part,
    readonly holes: readonly Hole[],
    payload: unknown,
  ) {
    const ofEvent = holes.every(({ source }) => source === payload) ? new Set([payload]) : objectsIn(payload);
    const made = holes.filter(({ source }) => Object(source) === source && !ofEvent.has(source));
    this.isOnTrial = made.some(({ field }) => !cleared.has(field));
    if (made.length === 0) return;
    this.parents = new Snapshot(
      made.map(({ source }) => source),
      ofEvent,
    );
    if (this.parents.obstacle) this.doubt = `Its value holds ${this.parents.obstacle}.`;
    // A class that a resolver declares can keep an answer in that resolver's variables.
    else if (
      made.some(({ field, source }) => !field.definition.resolve && isObject(source) && !isPlain(source))
    )
      this.doubt = 'An own field is a method of its value.';
  }

  /** Returns the doubt, after a new look at the parents. */
  check(): string | undefined {
    if (!this.doubt && this.parents?.hasChanged()) this.doubt = 'An own field changes its value.';
    return this.doubt;
  }

  /** Executes the holes for one subscriber. */
  fill(run: Run): Eventually<Fill> {
    const { readCount } = run.view;
    const fill = new Fill(this.part.layout, this.holes);
    const outcome = fill.start(run);
    if (!this.parents) return outcome;
    // Other subscribers' fields run before this fill ends, and could undo a change that it has made.
    if (fill.wasAsync) this.check();
    return whenDone(outcome, (done) => {
      // A field that finds another subscriber's answer has less to ask of the context.
      const reads = run.view.readCount - readCount;
      this.mostReads = Math.max(this.mostReads, reads);
      return done && (this.isOnTrial || reads < this.mostReads) && !this.check() ? this.try(fill, run) : done;
    });
  }

  private try(fill: Fill, run: Run): Eventually<Fill> {
    const copies = new Map<unknown, unknown>();
    const holes = this.holes.map((hole) => ({ ...hole, source: this.parents!.copy(hole.source, copies) }));
    return whenDone(new Fill(this.part.layout, holes).start(run), (twin) => {
      if (!twin || !isDeepStrictEqual(answersOf(fill), answersOf(twin))) {
        this.doubt ??= 'An own field gives another answer for a copy of its value.';
        for (const { field } of holes) cleared.delete(field);
      } else if (!fill.hasFailed && !this.doubt) {
        const first = (this.firstValues ??= fill.values);
        for (const [index, { field }] of holes.entries())
          if (!isDeepStrictEqual(fill.values[index], first[index])) cleared.add(field);
      }
      return fill;
    });
  }
}

function answersOf({ values, escaped, result }: Fill): unknown {
  return [values, [...(result.errors ?? []), ...(escaped ?? [])].map(({ message }) => message).sort()];
}
