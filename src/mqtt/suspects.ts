import { noop } from '../util/promises';
import type { Filter } from './filter';
import { MOST_STRIKES } from './quarantine';
import type { Session } from './session';

/** One lost connection is an ordinary cut. A filter that is unanswered on this many in a row is sent alone. */
const LOSSES_BEFORE_QUARANTINE = 2;

/** Finds the filter over which the broker keeps ending the connection, by asking for one suspect at a time. */
export class Suspects {
  private readonly waiting = new Set<Filter>();
  private current: Filter | undefined;

  /** `request` sends the filter's SUBSCRIBE, if it still can. */
  constructor(
    private readonly session: Session,
    private readonly request: (filter: Filter) => void,
  ) {}

  /** Whether the filter must be sent alone. If so, it now waits for its turn. */
  detain(filter: Filter): boolean {
    if (filter.losses < LOSSES_BEFORE_QUARANTINE) return false;
    this.waiting.add(filter);
    return true;
  }

  /** Called when no other request is unanswered. */
  tryNext(): void {
    const { session } = this;
    const { quarantine } = session;
    const [filter] = this.waiting;
    if (!filter || quarantine.occupant) return;
    quarantine.enter((this.current = filter));
    // A connection that ends whatever is sent on it says nothing about the filter.
    session.whenAnswering(() => {
      if (quarantine.occupant !== filter || !this.waiting.delete(filter)) return;
      if (filter.behind && !filter.asking) this.request(filter);
      if (!filter.asking) quarantine.leave(filter);
    });
  }

  /** The broker has answered the filter's SUBSCRIBE, or nobody wants the filter any more. */
  clear(filter: Filter): void {
    filter.losses = filter.strikes = 0;
    this.waiting.delete(filter);
    this.session.quarantine.leave(filter);
  }

  /** The connection ended before the filter's answer. Returns whether the filter is taken for the cause. */
  blame(filter: Filter): boolean {
    const { client, quarantine, wentSilent } = this.session;
    if (quarantine.leave(filter) && !wentSilent) filter.strikes++;
    // A client whose record we can't edit would send it again by itself, together with all the others.
    if (++filter.losses >= LOSSES_BEFORE_QUARANTINE && !client.internals.remembered)
      client.unsubscribe(filter.wire, noop);
    return filter.strikes >= MOST_STRIKES;
  }

  /** The connection has ended. The next one finds its own suspects. */
  reset(): void {
    this.waiting.clear();
    if (this.current) this.session.quarantine.leave(this.current);
    this.current = undefined;
  }
}
