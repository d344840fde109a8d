import { ContextView } from '../../util/context-view';
import type { FieldSplit, Part } from './field-split';

/** All members look for peers during the first few of every so many common passes. */
const ROUND = 64;
const SEARCH = 4;

/**
 * One member's place in an own part. Keeping a fill for others to find costs more than a cheap field does, and most
 * users have no peer. So a member that has met nobody lately looks only now and then, when everybody does.
 */
export class Seat {
  private looksUntil: number;

  constructor(
    public part: Part,
    readonly view: ContextView,
    pass: number,
  ) {
    this.looksUntil = pass + SEARCH;
  }

  looksForPeers(pass: number): boolean {
    return pass <= this.looksUntil || pass % ROUND < SEARCH;
  }

  meet(peer: Seat, pass: number): void {
    this.looksUntil = peer.looksUntil = pass + ROUND;
  }
}

/** The member whose views they are. Its own `view` is the one for whole results. */
interface Owner {
  readonly args: { readonly contextValue?: unknown };
  view: ContextView | undefined;
}

/** One member's view for each part. A view is kept until it has read more than its part, or the context has changed. */
export class PartViews<Member extends Owner> {
  private common: { readonly part: Part; readonly view: ContextView } | undefined;
  private readonly seats = new Map<string, Seat>();
  private latest: Seat | undefined;

  constructor(
    protected readonly member: Member,
    private readonly unwatched: ReadonlySet<PropertyKey>,
  ) {}

  protected createView(): ContextView {
    return new ContextView(this.member.args.contextValue, this.unwatched);
  }

  protected commonView(split: FieldSplit, part: Part): ContextView {
    if (this.common?.part !== part || !this.isUsable(split, part, this.common.view))
      this.common = { part, view: this.createView() };
    return this.common.view;
  }

  /** The first own part takes over the view of whole results, so that its fields keep the context that they know. */
  protected seatIn(split: FieldSplit, part: Part): Seat {
    const { member, seats, latest } = this;
    let seat = latest?.part === part ? latest : seats.get(part.name);
    if (!seat || !this.isUsable(split, part, seat.view)) {
      const whole = (member.view ??= this.createView());
      const isFree =
        ![...seats.values()].some(({ view }) => view === whole) && this.isUsable(split, part, whole);
      seats.set(part.name, (seat = new Seat(part, isFree ? whole : this.createView(), split.passes)));
    }
    seat.part = part;
    return (this.latest = seat);
  }

  private isUsable(split: FieldSplit, part: Part, view: ContextView): boolean {
    return split.suits(view, part) && !view.differenceFrom(this.member.args.contextValue);
  }
}
