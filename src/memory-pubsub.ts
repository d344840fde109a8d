import type { Hub } from './core/hub';
import type { Outgoing } from './core/outgoing';
import type { Route } from './core/route';
import type { Retention, Transport } from './core/transport';
import { DurableTopics } from './durable/durable-topics';
import type { Feed } from './durable/feed';
import { MemoryHistory } from './durable/memory-history';
import { type DurablePolicy, readDurableRules } from './durable/options';
import { DurableLog, logPolicy } from './durable/topic-log';
import { Engine, ENGINE_OPTION_KEYS, type PubSubOptions } from './engine';
import { anObject, check } from './util/check';
import { matchesGlob } from './util/glob';
import { warnOfMisspeltKeys } from './util/misspelt-keys';
import { afterTurn, coalesced } from './util/timers';

/**
 * The same engine without a server, for tests and single-process development. Payloads are encoded and decoded
 * as on Redis, so one that would break there breaks here. Two instances share nothing.
 */
// oxlint-disable-next-line typescript/no-explicit-any -- as RedisPubSub
export class MemoryPubSub<Events = any> extends Engine<Events> {
  constructor(options: PubSubOptions = {}) {
    check('The options', options, anObject);
    warnOfMisspeltKeys(options, ENGINE_OPTION_KEYS, new Set());
    super(options, (hub) => new MemoryTransport(hub, readDurableRules(options.durable)));
  }
}

/**
 * Stands in for a server. It queues subscriptions and publishes, and handles them on a later turn of the event loop.
 */
class MemoryTransport implements Transport {
  readonly system = 'memory';
  readonly connected = true;
  readonly storage = 'memory';
  readonly durable: DurableTopics | undefined;
  private readonly histories: MemoryHistory[] = [];
  private readonly topics = new Map<string, Route>();
  private readonly globs = new Map<Route, Buffer>();
  private unconfirmedRoutes: Route[] = [];
  private messages: { message: Outgoing; history: MemoryHistory | undefined }[] = [];
  /** It waits a turn of the event loop, as a socket would, so that a loop of awaited publishes can't starve timers. */
  private readonly schedule = coalesced(afterTurn, () => this.flush());

  constructor(
    private readonly hub: Hub,
    rules: DurablePolicy[],
  ) {
    if (rules.length > 0) this.durable = new DurableTopics(hub, rules, (rule) => this.createHistory(rule));
  }

  /** Nothing is ever cut off from this transport, so only a client that resumes a durable topic has use for a log. */
  createLog(retention: Retention): DurableLog | undefined {
    if (!this.durable) return undefined;
    const policy = logPolicy(retention, this.durable.policy);
    return new DurableLog(this.hub, policy, this.createHistory(policy));
  }

  subscribe(route: Route): void {
    if (route.isPattern) this.globs.set(route, Buffer.from(route.topic));
    else this.topics.set(route.topic, route);
    this.unconfirmedRoutes.push(route);
    this.schedule();
  }

  unsubscribe(route: Route): void {
    if (route.isPattern) this.globs.delete(route);
    else this.topics.delete(route.topic);
  }

  publish(message: Outgoing): void {
    this.enqueue(message, undefined);
  }

  async close(): Promise<void> {
    for (const history of this.histories) history.close();
  }

  private createHistory(policy: DurablePolicy): MemoryHistory {
    const history: MemoryHistory = new MemoryHistory(policy, (message) => this.enqueue(message, history));
    this.histories.push(history);
    return history;
  }

  private enqueue(message: Outgoing, history: MemoryHistory | undefined): void {
    this.messages.push({ message, history });
    this.schedule();
  }

  private flush(): void {
    const { unconfirmedRoutes, messages } = this;
    this.unconfirmedRoutes = [];
    this.messages = [];
    this.hub.confirm(unconfirmedRoutes);
    for (const { message, history } of messages) {
      if (message.settled) continue;
      const topic = message.topic.toWellFormed();
      if (message.id === undefined || history!.recentIds.add(topic, message.id))
        this.deliver(topic, Buffer.from(message.body), history);
      this.hub.publishes.confirm(message);
    }
  }

  private deliver(topic: string, body: Buffer, history: MemoryHistory | undefined): void {
    const route = this.topics.get(topic);
    const entry = history?.store(topic, body);
    if (entry && route?.feed) (route.feed as Feed).receive(entry);
    else if (route) this.hub.receive(route, topic, body);
    if (this.globs.size === 0) return;
    const bytes = Buffer.from(topic);
    for (const [pattern, glob] of this.globs) {
      if (pattern.live && matchesGlob(glob, bytes)) this.hub.receive(pattern, topic, body);
    }
  }
}
