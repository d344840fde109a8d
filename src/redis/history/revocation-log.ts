import type { Body, Position } from '../../core/delivery';
import type { Route } from '../../core/route';
import type { RevocationLog } from '../../core/transport';
import { DurableTopics } from '../../durable/durable-topics';
import type { Feed } from '../../durable/feed';
import type { DurablePolicy } from '../../durable/options';
import { now, startInterval, stopTimer, type Timer } from '../../util/timers';
import { serverIdIn } from '../topology/server-info';
import type { HistoryContext } from './appender';
import { RedisHistory } from './history';

/** A server that misses more revocations than this, or older ones, checks its guards again. */
const RETENTION = { maxLength: 10_000, ttl: 3_600_000 };
/** How often to ask which server holds the history, if the engine has no heartbeat. */
const DEFAULT_POLL_MS = 5000;
/** The server's clock is read up to this many times, until the reply comes this promptly. */
const CLOCK_ATTEMPTS = 3;
const PROMPT_REPLY_MS = 100;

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

  async readSince(
    route: Route,
    time: number,
    visit: (body: string, storedAt: number) => void,
  ): Promise<void> {
    const feed = route.feed as Feed;
    const offset = await this.readClockOffset(route);
    let after: Position = { time: Math.floor(time + offset), seq: 0, tag: '' };
    for (let count = 0; count < RETENTION.maxLength && now() - time < RETENTION.ttl;) {
      const { head, entries } = await this.history.read(route.topic, after, feed);
      for (const { body, position } of entries) visit(body.toString(), position.time + 1 - offset);
      count += entries.length;
      after = entries.at(-1)?.position ?? head;
      if (after.seq === head.seq && count < RETENTION.maxLength) return;
    }
    throw new Error('The history of revocations is too short');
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

  /**
   * How many ms the clock of the server that holds the history is ahead of `now()`. The result is too small by as long
   * as the reply took to be read, so after a slow one it asks again.
   */
  private async readClockOffset(route: Route): Promise<number> {
    const { requests, namesOf } = this.store;
    const key = namesOf(route.topic).state;
    for (let attempt = 1; ; attempt++) {
      const sentAt = now();
      const reply = await requests.run(route.feed as Feed, { key, command: () => ['time', []] });
      if (now() - sentAt > PROMPT_REPLY_MS && attempt < CLOCK_ATTEMPTS) continue;
      const [seconds, microseconds] = (reply as Body[]).map((part) => Number(part.toString()));
      return seconds! * 1000 + microseconds! / 1000 - now();
    }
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
