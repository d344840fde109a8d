import type { Hub } from '../core/hub';
import type { Outgoing } from '../core/outgoing';
import type { Route } from '../core/route';
import type { Durability } from '../core/transport';
import { closedError, PubSubError } from '../errors';
import { within } from '../util/promises';
import { quote } from '../util/quote';
import { digestOf, formatCursor } from './cursor';
import { Feed, type FeedContext } from './feed';
import { HeadPoller } from './head-poller';
import type { History } from './history';
import type { DurablePolicy } from './options';
import { PageBudget } from './page-cache';

const PATROL_MS = 5000;

/** What starts the names of our own keys and channels. */
export const RESERVED_PREFIX = '__durable:1:';

/** An engine's durable topics. */
export class DurableTopics implements Durability, FeedContext {
  readonly budget = new PageBudget();
  readonly feeds = new Set<Feed>();
  private readonly patrol: HeadPoller;

  constructor(
    readonly hub: Hub,
    private readonly policy: DurablePolicy,
    readonly history: History,
  ) {
    // A topic is renewed up to two rounds late, which must still be within its ttl.
    this.patrol = new HeadPoller(this, hub.limits.heartbeat || PATROL_MS, policy.ttl / 4);
  }

  covers(topic: string): boolean {
    if (topic.includes(RESERVED_PREFIX))
      throw new TypeError(`With durable, no topic may contain ${RESERVED_PREFIX}`);
    return this.policy.covers(topic);
  }

  open(route: Route): Feed {
    return new Feed(this, route);
  }

  append(message: Outgoing): void {
    this.history.append(message);
  }

  /** The present cursor of some durable topics. */
  async position(topics: string[]): Promise<string> {
    if (this.hub.closed) throw closedError();
    const caller = { wanted: true, retriesRefusals: false };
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
