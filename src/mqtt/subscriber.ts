import type { IClientSubscribeOptions, ISubscriptionGrant } from 'mqtt';
import type { Hub } from '../core/hub';
import { isInternalTopic } from '../core/reserved-names';
import type { Route, Subscription } from '../core/route';
import { captureContext } from '../util/async-context';
import { callSafely, noop, within } from '../util/promises';
import { afterTurn, coalesced, nextTick } from '../util/timers';
import { OPTIONAL_REPLY_TIMEOUT_MS } from './client-adapter';
import { CoveringFilters } from './covering-filters';
import {
  BAD_CREDENTIALS_REASON,
  DISCONNECTS_REASON,
  endedError,
  OVERLAP_REASON,
  reasonOf,
  subscribeRefused,
} from './errors';
import { Filter, type PendingSubscriber } from './filter';
import { FilterTable } from './filter-table';
import { ForbiddenFilterDetector } from './forbidden-filter-detector';
import { Inbox } from './inbox';
import type { PubSubMQTTOptions } from './options';
import { resolveOptions } from './resolve-options';
import type { MqttSession, SessionObserver } from './session';
import type { SharedClientRegistry } from './shared-client-registry';
import { FIRST_REFUSAL_CODE, SubscriptionRequests } from './subscription-requests';
import { whyInvalidFilter } from './topics';

/** The limit on unanswered SUBSCRIBEs and UNSUBSCRIBEs. Packet ids have 16 bits, and publishes need them too. */
const MAX_UNANSWERED = 1000;
const AT_MOST_ONCE: IClientSubscribeOptions = { qos: 0 };
/** The engine's own topics are subscribed at QoS 1, and the application's callbacks aren't told of them. */
const INTERNAL_OPTIONS: PubSubMQTTOptions = { subscribeOptions: () => ({ qos: 1 }) };

/**
 * Keeps the broker's subscriptions in line with the filters that the engine wants. Whatever makes them differ, such
 * as a new subscriber or a reconnect, marks the filter as changed, and `flush` then sends the packets needed.
 */
export class MqttSubscriber implements SessionObserver {
  readonly schedule = coalesced(nextTick, () => this.flush());
  private readonly table = new FilterTable(this.schedule);
  /** Filters that the broker may hold and nobody wants. */
  private readonly unwanted = new Set<string>();
  private readonly registry: SharedClientRegistry;
  private readonly inbox: Inbox;
  private readonly requests: SubscriptionRequests;
  private readonly forbiddenFilters: ForbiddenFilterDetector;
  private readonly coveringFilters: CoveringFilters;
  /** Routes whose gap has yet to be reported. Grants arrive in separate ticks, and one event should name them all. */
  private readonly gaps: Route[] = [];
  private onIdle = noop;

  constructor(
    private readonly hub: Hub,
    private readonly session: MqttSession,
    private readonly prefix: string,
    private readonly options: PubSubMQTTOptions,
  ) {
    this.inbox = new Inbox(hub, session, prefix, this.table);
    this.requests = new SubscriptionRequests(session, this.schedule);
    this.registry = session.client.registry;
    this.coveringFilters = new CoveringFilters(this.table.tree, (filter) => this.registry.isSoleUser(filter));
    this.forbiddenFilters = new ForbiddenFilterDetector(session, (filter) => this.request(filter));
    session.detachers.push(this.registry.add(this.table));
    session.observers.push(this);
  }

  subscribe(route: Route): void {
    const filter = new Filter(route, this.prefix);
    const fault = whyInvalidFilter(route.topic, this.prefix) ?? this.whyAmbiguous(filter);
    if (fault) return nextTick(() => this.hub.refuse(route, subscribeRefused(route.topic, fault)));
    this.table.add(filter);
    filter.sent = this.unwanted.delete(filter.wireFilter);
  }

  /**
   * Adds a subscriber to a filter. Even a filter that the broker already holds needs a new SUBSCRIBE, because the
   * subscriber may raise the QoS, and because only a SUBSCRIBE brings the retained messages.
   */
  join(subscription: Subscription, trigger: unknown, subscriberOptions: unknown): void {
    const filter = this.table.byRoute.get(subscription.route);
    if (!filter) return;
    const { subscribeOptions, onMQTTSubscribe } = isInternalTopic(filter.route.topic)
      ? INTERNAL_OPTIONS
      : this.options;
    if (onMQTTSubscribe && filter.route.confirmedUpTo === 0)
      (filter.contexts ??= new WeakMap()).set(subscription, captureContext());
    const pending: PendingSubscriber = { subscription, options: undefined };
    filter.addPending(pending);
    this.table.markChanged(filter);
    pending.options = subscribeOptions
      ? resolveOptions<IClientSubscribeOptions>(
          'subscribeOptions',
          () => subscribeOptions(trigger as string, subscriberOptions),
          (options) => {
            pending.options = options;
            this.table.markChanged(filter);
          },
          (error) => {
            this.failSubscription(subscription, error);
            this.table.markChanged(filter);
          },
        )
      : AT_MOST_ONCE;
  }

  unsubscribe(route: Route): void {
    const filter = this.table.byRoute.get(route);
    if (!filter) return;
    this.table.delete(filter);
    this.inbox.forget(filter);
    this.forbiddenFilters.clear(filter);
    for (const dependent of this.coveringFilters.withdraw(filter)) this.table.markChanged(dependent);
    if (filter.sent) this.unwanted.add(filter.wireFilter);
    this.schedule();
  }

  onConnected(resumed: boolean): void {
    const { api } = this.session.client;
    this.table.usesSubscriptionIds =
      api.options?.protocolVersion === 5 &&
      'serverProperties' in api &&
      api.serverProperties?.subscriptionIdentifiersAvailable !== false;
    if (!resumed) this.unwanted.clear();
    for (const filter of this.table.filters.values()) this.table.changed.add(filter);
    this.flush();
  }

  onDisconnected(): void {
    this.requests.failAll();
    this.forbiddenFilters.reset();
    this.coveringFilters.reset(this.table.filters.values());
    this.registry.unsubscribing.clear();
    for (const route of this.table.byRoute.keys()) route.interrupt();
  }

  onUnavailable(): void {
    const { session } = this;
    for (const filter of this.table.filters.values()) {
      if (session.ended) this.hub.refuse(filter.route, endedError(session.lastError));
      else this.table.markChanged(filter);
    }
  }

  /** Waits briefly for the UNSUBSCRIBEs to be answered, since the client or its session may outlive the engine. */
  async close(): Promise<void> {
    const idle = new Promise<void>((resolve) => (this.onIdle = resolve));
    this.flush();
    await within(OPTIONAL_REPLY_TIMEOUT_MS, idle);
    this.unwanted.clear();
    this.inbox.close();
  }

  private flush(): void {
    const { session, unwanted, requests } = this;
    const { changed } = this.table;
    const hasRoom = (): boolean =>
      session.up && requests.pending < MAX_UNANSWERED && !session.sendLock.holder;
    for (const wireFilter of unwanted) {
      if (!hasRoom()) break;
      if (this.coveringFilters.mustKeep(wireFilter)) continue;
      unwanted.delete(wireFilter);
      if (this.registry.qosOf(wireFilter) === undefined) this.release(wireFilter);
    }
    for (const filter of changed) {
      if (session.up && !hasRoom()) break;
      changed.delete(filter);
      filter.acceptPending();
      // Wait for the answer to an earlier SUBSCRIBE first, because that answer would make the route live again.
      if (filter.overriddenByOwner && !filter.awaitingSuback) {
        filter.overriddenByOwner = false;
        filter.route.interrupt();
        for (const dependent of this.coveringFilters.withdraw(filter)) {
          dependent.route.interrupt();
          changed.add(dependent);
        }
      }
      if (session.ended || session.credentialsError) this.refuseUnconfirmed(filter.route);
      else if (
        session.up &&
        filter.needsSubscribe &&
        !filter.awaitingSuback &&
        !this.forbiddenFilters.deferIfSuspect(filter)
      )
        this.request(filter);
    }
    if (session.up && requests.pending === 0) this.forbiddenFilters.tryNext();
    if (!session.up || requests.pending === 0) this.onIdle();
  }

  private release(wireFilter: string): void {
    const { registry } = this;
    registry.unsubscribing.add(wireFilter);
    this.requests.unsubscribe(wireFilter, (answered) => {
      registry.onUnsubscribed(wireFilter);
      if (!answered && !this.session.up && !this.table.filters.has(wireFilter)) this.unwanted.add(wireFilter);
    });
  }

  private request(filter: Filter): void {
    const { registry, requests } = this;
    const { lastAcceptedSerial, route, wireFilter } = filter;
    if (registry.unsubscribing.has(wireFilter)) return;
    if (!requests.fits(wireFilter)) {
      return this.hub.refuse(route, subscribeRefused(route.topic, "it passes the broker's packet size"));
    }
    // With `rap`, a live message would look like a retained one.
    const wanted: IClientSubscribeOptions = {
      ...filter.options,
      qos: registry.qosOf(wireFilter)!,
      rap: false,
    };
    if (this.table.usesSubscriptionIds)
      wanted.properties = { ...wanted.properties, subscriptionIdentifier: filter.identifier };
    filter.awaitingSuback = filter.sent = true;
    this.inbox.expectRetained(filter);
    registry.withoutClientRecord(wireFilter, () =>
      requests.subscribe(wireFilter, wanted, (answer) => {
        filter.awaitingSuback = false;
        if (this.table.byRoute.has(route)) this.onSubscribeAnswer(filter, lastAcceptedSerial, answer);
      }),
    );
  }

  private whyAmbiguous(filter: Filter): string | undefined {
    const hasIdentifiers = this.session.client.api.options?.protocolVersion === 5;
    return !hasIdentifiers && this.table.overlapsShare(filter) ? OVERLAP_REASON : undefined;
  }

  private onSubscribeAnswer(filter: Filter, lastSerial: number, answer: number | Error): void {
    const { hub } = this;
    const { route } = filter;
    if (typeof answer !== 'number' && !this.session.up) {
      // The filter is sent again on the next connection, unless it is what keeps making the broker disconnect.
      if (this.forbiddenFilters.recordDisconnect(filter))
        hub.refuse(route, subscribeRefused(route.topic, DISCONNECTS_REASON));
      return;
    }
    this.forbiddenFilters.clear(filter);
    if (typeof answer !== 'number') {
      hub.refuse(route, subscribeRefused(route.topic, reasonOf(answer), answer));
    } else if (answer >= FIRST_REFUSAL_CODE) {
      hub.refuse(route, subscribeRefused(route.topic, `the broker answered with code ${answer}`));
    } else {
      this.onGranted(filter, lastSerial, answer);
    }
  }

  private onGranted(filter: Filter, lastSerial: number, qos: number): void {
    const { route } = filter;
    const { first } = route;
    const context = first && filter.contexts?.get(first);
    const id = first?.sink?.listenerId ?? -1;
    filter.contexts = undefined;
    // Remove covered filters before confirming, so that the UNSUBSCRIBE precedes whatever the subscribers then
    // publish.
    if (!this.table.usesSubscriptionIds && this.session.client.sawPackets && this.session.up)
      for (const { wireFilter } of this.coveringFilters.grant(filter, qos)) this.release(wireFilter);
    const hadGap = route.confirm(lastSerial);
    if (hadGap && this.gaps.push(route) === 1) afterTurn(() => this.reportGaps());
    this.table.markChanged(filter);
    if (!context) return;
    const granted = [{ topic: route.topic, qos }] as ISubscriptionGrant[];
    callSafely(
      () => context.runInAsyncScope(() => this.options.onMQTTSubscribe?.(id, granted)),
      (error) => this.hub.reporter.error(error, route.topic),
    );
  }

  private reportGaps(): void {
    for (const route of this.gaps.splice(0)) route.owner.onGap?.(route);
  }

  /** Fails the subscribers that were never confirmed. The others keep waiting, since the connection may come back. */
  private refuseUnconfirmed(route: Route): void {
    const { ended, credentialsError, lastError } = this.session;
    for (let subscription = route.first; subscription; subscription = subscription.next) {
      if (!subscription.confirmed)
        this.failSubscription(
          subscription,
          ended
            ? endedError(lastError)
            : subscribeRefused(route.topic, BAD_CREDENTIALS_REASON, credentialsError),
        );
    }
  }

  private failSubscription(subscription: Subscription, error: unknown): void {
    const { sink, route } = subscription;
    if (!sink) return;
    subscription.leave();
    this.hub.reporter.error(error, route.topic);
    sink.fail(error);
  }
}
