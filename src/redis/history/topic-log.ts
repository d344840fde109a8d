import type { Body } from '../../core/delivery';
import type { Outgoing } from '../../core/outgoing';
import { INTERNAL_TOPIC_PREFIX } from '../../core/reserved-names';
import type { Route } from '../../core/route';
import type { Feed } from '../../durable/feed';
import { DurableLog } from '../../durable/topic-log';
import { now, startInterval, stopTimer, type Timer } from '../../util/timers';
import { serverIdIn } from '../pool/server-info';
import type { HistoryContext } from './appender';
import { RedisHistory } from './history';
import { probeHistory } from './round-trip';

/** How often to ask which server holds the history, if the engine has no heartbeat. */
const DEFAULT_POLL_MS = 5000;
/** The server's clock is read up to this many times, until the reply comes this promptly. */
const CLOCK_ATTEMPTS = 3;
const PROMPT_REPLY_MS = 100;

/** Keeps the history of one internal topic in Redis, whether or not the application has durable topics. */
export class RedisLog extends DurableLog {
  private serverPoll: Timer | undefined;
  /** What `serverId` gave last. */
  private knownServerId: string | undefined;
  private isInUse = false;

  constructor(private readonly store: HistoryContext) {
    super(store.hub, store.policy, new RedisHistory(store));
  }

  override append(message: Outgoing): void {
    this.markInUse(message.topic);
    super.append(message);
  }

  override open(route: Route): Feed {
    this.markInUse(route.topic);
    const feed = super.open(route);
    if (!this.history.lossless) this.pollServer(feed);
    return feed;
  }

  override removeFeed(feed: Feed): void {
    super.removeFeed(feed);
    stopTimer(this.serverPoll);
    this.knownServerId = undefined;
  }

  override async serverId(route: Route): Promise<string | undefined> {
    return (this.knownServerId = await this.readServerId(route));
  }

  /** Every engine has a log for revocations, but only one that uses it needs the ACL rules that its probe does. */
  private markInUse(topic: string): void {
    if (this.isInUse) return;
    this.isInUse = true;
    const { prober, namesOf } = this.store;
    this.hub.health.watch(topic.slice(INTERNAL_TOPIC_PREFIX.length), () =>
      probeHistory(this.store, prober.topicBeside(namesOf(topic).log)),
    );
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
      route.feed!.recover();
    };
    this.serverPoll = startInterval(() => void poll(), this.hub.limits.heartbeat || DEFAULT_POLL_MS).unref();
  }

  /** The result is too small by as long as the reply took to be read, so after a slow one it asks again. */
  protected override async readClockOffset(route: Route): Promise<number> {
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
