import type { Body } from '../../core/delivery';
import type { HeadProbe, ProbeListener } from '../../durable/history';
import { formatPosition, type Position } from '../../durable/position';
import { Command, type ReplyHandler } from '../command';
import type { HistoryContext } from './appender';

/**
 * Checks one topic's head with a bare HGET. It works out the key and its slot once, and creates no promise, because
 * on a Cluster it runs for every quiet topic in every heartbeat.
 */
export class RedisHeadProbe implements HeadProbe, ReplyHandler<Position | undefined> {
  private readonly key: string;
  private readonly slot: number;
  private renew = false;
  private awaitedReplies = 0;
  private confirmed = false;

  constructor(
    private readonly store: HistoryContext,
    topic: string,
    private readonly listener: ProbeListener,
  ) {
    this.key = store.namesOf(topic).state;
    this.slot = store.requests.pool.slotOf(this.key);
  }

  check(expected: Position, renew: boolean): void {
    const { requests, policy } = this.store;
    this.renew = renew;
    this.confirmed = true;
    this.awaitedReplies = renew ? 2 : 1;
    requests.sendOnce(this.slot, new Command('hget', [this.key, 'head'], this, expected));
    if (renew)
      requests.sendOnce(this.slot, new Command('pexpire', [this.key, String(policy.ttl)], this, undefined));
  }

  /** `expected` is unset for the reply to PEXPIRE. */
  answered(expected: Position | undefined, reply: unknown): void {
    this.settle(!expected || (reply as Body | null)?.toString() === formatPosition(expected));
  }

  failed(): void {
    this.settle(false);
  }

  private settle(asExpected: boolean): void {
    this.confirmed &&= asExpected;
    if (--this.awaitedReplies === 0) this.listener.onProbed(this.confirmed, this.renew);
  }
}
