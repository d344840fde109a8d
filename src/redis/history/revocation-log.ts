import type { Body, Position } from '../../core/delivery';
import type { Route } from '../../core/route';
import type { RevocationLog } from '../../core/transport';
import { DurableTopics } from '../../durable/durable-topics';
import type { Feed } from '../../durable/feed';
import type { DurablePolicy } from '../../durable/options';
import type { HistoryContext } from './appender';
import { RedisHistory } from './history';

/** A server that misses more revocations than this, or older ones, checks its guards again. */
const RETENTION = { maxLength: 10_000, ttl: 3_600_000 };

/** Keeps revocations as the history of one durable topic, whatever the engine's own `durable` option says. */
export class RedisRevocationLog extends DurableTopics implements RevocationLog {
  constructor(
    private readonly store: Omit<HistoryContext, 'policy'>,
    replicas: number,
  ) {
    const policy: DurablePolicy = { ...RETENTION, covers: () => true, dedupeWindow: RETENTION.ttl, replicas };
    super(store.hub, policy, new RedisHistory({ ...store, policy }));
  }

  head(route: Route): Promise<Position | undefined> {
    return this.history.peek(route.topic, false, route.feed as Feed);
  }

  async serverId(route: Route): Promise<string | undefined> {
    const { requests, namesOf } = this.store;
    try {
      const key = namesOf(route.topic).state;
      const info = await requests.run(route.feed as Feed, { key, command: () => ['info', ['server']] });
      return /^run_id:(\w+)/m.exec((info as Body).toString())?.[1];
    } catch {
      // An ACL or a proxy may refuse INFO.
      return undefined;
    }
  }
}
