import type { Hub } from '../core/hub';
import type { Outgoing } from '../core/outgoing';
import type { Route } from '../core/route';
import { Feed, type FeedContext } from './feed';
import { HeadPoller } from './head-poller';
import type { History } from './history';
import { MissedRecords } from './missed-messages';
import type { DurablePolicy } from './options';
import { PageBudget } from './page-cache';

const DEFAULT_POLL_INTERVAL_MS = 5000;

/** Keeps the topics that have one policy. It stores their messages, and opens a `Feed` for each one in use. */
export class TopicStore implements FeedContext {
  readonly feeds = new Set<Feed>();
  readonly missedRecords = new MissedRecords();
  private readonly headPoller: HeadPoller;

  constructor(
    readonly hub: Hub,
    readonly policy: DurablePolicy,
    readonly history: History,
    readonly budget = new PageBudget(),
  ) {
    // The poller may renew a topic up to two rounds late, and that must still be within the topic's `ttl`.
    this.headPoller = new HeadPoller(this, hub.limits.heartbeat || DEFAULT_POLL_INTERVAL_MS, policy.ttl / 4);
  }

  open(route: Route): Feed {
    this.headPoller.start();
    return new Feed(this, route);
  }

  removeFeed(feed: Feed): void {
    this.feeds.delete(feed);
    if (this.feeds.size > 0) return;
    this.headPoller.stop();
    this.missedRecords.clear();
  }

  append(message: Outgoing): void {
    this.history.append(message);
  }

  close(): void {
    this.headPoller.stop();
  }
}
