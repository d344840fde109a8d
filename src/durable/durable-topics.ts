import type { Hub } from '../core/hub';
import { RESERVED_PREFIX } from '../core/reserved-names';
import type { Outgoing } from '../core/outgoing';
import type { Route } from '../core/route';
import type { Durability } from '../core/transport';
import { closedError, PubSubError } from '../errors';
import { within } from '../util/promises';
import { quote } from '../util/quote';
import { digestOf, formatCursor } from './cursor';
import type { Feed } from './feed';
import type { History } from './history';
import { type DurablePolicy, longestOf } from './options';
import { PageBudget } from './page-cache';
import { SigningKeys } from './signing-keys';
import { TopicStore } from './topic-store';

/** Manages an engine's durable topics. Each rule has a `TopicStore`, and a topic belongs to the first that covers it. */
export class DurableTopics implements Durability {
  readonly policy: DurablePolicy;
  private readonly stores: TopicStore[];
  private keys: SigningKeys | undefined;

  constructor(
    private readonly hub: Hub,
    rules: readonly DurablePolicy[],
    createHistory: (policy: DurablePolicy) => History,
  ) {
    const budget = new PageBudget();
    this.policy = longestOf(rules);
    this.stores = rules.map((rule) => new TopicStore(hub, rule, createHistory(rule), budget));
  }

  /** A key must last as long as any cursor that it has signed. */
  get signer(): SigningKeys {
    return (this.keys ??= new SigningKeys(
      this.hub,
      this.stores.find(({ policy }) => policy.ttl === this.policy.ttl)!.history.keyStore,
    ));
  }

  covers(topic: string): boolean {
    if (topic.includes(RESERVED_PREFIX))
      throw new TypeError(`With durable, no topic may contain ${RESERVED_PREFIX}`);
    return this.policy.covers(topic);
  }

  open(route: Route): Feed {
    return this.storeOf(route.topic).open(route);
  }

  append(message: Outgoing): void {
    this.storeOf(message.topic).append(message);
  }

  async releaseIds(topic: string, ids: string[]): Promise<void> {
    await this.storeOf(topic).history.releaseIds?.(topic, ids);
  }

  /** Returns a cursor for the present position of some durable topics. It waits for at most `publishTimeout`. */
  async position(topics: string[]): Promise<string> {
    if (this.hub.closed) throw closedError();
    const requester = { wanted: true, retriesRefusals: false };
    const heads = Promise.all(
      topics.map((topic) => this.storeOf(topic).history.read(topic, undefined, requester)),
    );
    const inTime = await within(this.hub.limits.publishTimeout, heads);
    requester.wanted = false;
    try {
      if (!inTime) throw this.hub.publishes.lastError;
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
    for (const store of this.stores) store.close();
    this.keys?.close();
  }

  /** The topic is known to be durable, so the last rule needn't be asked. */
  private storeOf(topic: string): TopicStore {
    const { stores } = this;
    let index = 0;
    while (index < stores.length - 1 && !stores[index]!.policy.covers(topic)) index++;
    return stores[index]!;
  }
}
