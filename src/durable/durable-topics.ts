import type { Hub } from '../core/hub';
import { within } from '../util/promises';
import type { Route, RouteSink, Sink } from '../core/route';
import { closedError, PubSubError, quote } from '../errors';
import { digestOf, formatCursor } from './cursor';
import { Feed, type FeedContext } from './feed';
import { Follower } from './follower';
import type { History } from './history';
import type { Policy } from './options';
import { PageBudget } from './page-cache';
import { HeadPoller } from './head-poller';
import type { Position } from './position';
import type { CursorSet } from './cursor-set';

const PATROL_MS = 5000;

/** What starts the names of our own keys and channels. */
export const RESERVED = '__durable:1:';

/** An engine's durable topics. */
export class DurableTopics implements FeedContext {
  readonly budget = new PageBudget();
  readonly feeds = new Set<Feed>();
  private readonly patrol: HeadPoller;

  constructor(
    readonly hub: Hub,
    private readonly policy: Policy,
    readonly history: History,
  ) {
    // A topic is renewed up to two rounds late, which must still be within its ttl.
    this.patrol = new HeadPoller(this, hub.limits.heartbeat || PATROL_MS, policy.ttl / 4);
  }

  covers(topic: string): boolean {
    if (topic.includes(RESERVED)) throw new TypeError(`With durable, no topic may contain ${RESERVED}`);
    return this.policy.covers(topic);
  }

  open(route: Route): Feed {
    return new Feed(this, route);
  }

  follow(route: Route, sink: Sink, tracker: CursorSet, start: Position | undefined): RouteSink {
    return new Follower(route.feed as Feed, sink, tracker.widens ? tracker : undefined, start);
  }

  /** The present cursor of some durable topics. */
  async position(topics: string[]): Promise<string> {
    if (this.hub.closed) throw closedError();
    const caller = { wanted: true, patient: false };
    const heads = Promise.all(topics.map((topic) => this.history.read(topic, undefined, caller)));
    const inTime = await within(this.hub.limits.publishTimeout, heads);
    caller.wanted = false;
    try {
      if (!inTime) throw this.hub.outbox.lastError;
      return formatCursor(new Map((await heads).map(({ head }, index) => [digestOf(topics[index]!), head])));
    } catch (error) {
      if (this.hub.closed) throw closedError();
      const cause = error instanceof PubSubError ? error.cause : error;
      throw new PubSubError('HISTORY_UNAVAILABLE', `The history of ${quote(topics[0]!)} can't be read now`, {
        cause,
      });
    }
  }

  close(): void {
    this.patrol.stop();
  }
}
