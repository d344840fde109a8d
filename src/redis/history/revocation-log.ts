import type { Body, Position } from '../../core/delivery';
import type { Route } from '../../core/route';
import type { RevocationLog } from '../../core/transport';
import { DurableTopics } from '../../durable/durable-topics';
import type { Feed } from '../../durable/feed';
import type { DurablePolicy } from '../../durable/options';
import { startInterval, stopTimer, type Timer } from '../../util/timers';
import { serverIdIn } from '../topology/server-info';
import type { HistoryContext } from './appender';
import { RedisHistory } from './history';

/** A server that misses more revocations than this, or older ones, checks its guards again. */
const RETENTION = { maxLength: 10_000, ttl: 3_600_000 };
/** How often to ask which server holds the history, if the engine has no heartbeat. */
const DEFAULT_POLL_MS = 5000;

/** Keeps revocations as the history of one durable topic, whatever the engine's own `durable` option says. */
export class RedisRevocationLog extends DurableTopics implements RevocationLog {
  private serverPoll: Timer | undefined;
  /** What `serverId` gave last. */
  private knownServerId: string | undefined;

  constructor(
    private readonly store: Omit<HistoryContext, 'policy'>,
    replicas: number,
  ) {
    const policy: DurablePolicy = { ...RETENTION, covers: () => true, dedupeWindow: RETENTION.ttl, replicas };
    super(store.hub, policy, new RedisHistory({ ...store, policy }));
  }

  override open(route: Route): Feed {
    const feed = super.open(route);
    if (!this.history.lossless) this.pollServer(feed);
    return feed;
  }

  override removeFeed(feed: Feed): void {
    super.removeFeed(feed);
    stopTimer(this.serverPoll);
    this.knownServerId = undefined;
  }

  head(route: Route): Promise<Position | undefined> {
    return this.history.peek(route.topic, false, route.feed as Feed);
  }

  async serverId(route: Route): Promise<string | undefined> {
    return (this.knownServerId = await this.readServerId(route));
  }

  /**
   * Classic Cluster channels are read from any node, so the node that holds the history can be replaced without our
   * losing a connection. This notices that, and interrupts the route as a lost connection would.
   */
  private pollServer({ route }: Feed): void {
    let isAsking = false;
    const poll = async (): Promise<void> => {
      if (isAsking || this.knownServerId === undefined || !route.live) return;
      isAsking = true;
      const id = await this.readServerId(route);
      isAsking = false;
      if (id === undefined || id === this.knownServerId || !route.live || !route.first) return;
      route.interrupt();
      route.feed!.sync();
    };
    this.serverPoll = startInterval(() => void poll(), this.hub.limits.heartbeat || DEFAULT_POLL_MS).unref();
  }

  private async readServerId(route: Route): Promise<string | undefined> {
    const { requests, namesOf } = this.store;
    try {
      const key = namesOf(route.topic).state;
      const info = await requests.run(route.feed as Feed, { key, command: () => ['info', ['server']] });
      return serverIdIn((info as Body).toString());
    } catch {
      // An ACL or a proxy may refuse INFO.
      return undefined;
    }
  }
}
